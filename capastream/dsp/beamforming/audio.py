"""FM and AM demodulation, one block of a waveform at a time."""

import math
from typing import Literal

import numpy as np
import scipy

Modulation = Literal["fm", "am"]

_LOWEST_HZ, _SPEECH_HZ, _HIGHEST_HZ = 30.0, 3.4e3, 15e3
# The audio's rate is at least this, if the waveform's is, and at least 2.5 times its bandwidth.
_LEAST_RATE, _OVERSAMPLING = 8e3, 2.5
_FILTER_ORDER = 6
_CARRIER_SECONDS = 0.2


class Demodulator:
    """Full scale is a deviation of half the bandwidth, or a modulation depth of 125 %."""

    def __init__(self, modulation: Modulation, rate: float, bandwidth: float) -> None:
        self._modulation, self._input_rate, self._bandwidth = modulation, rate, bandwidth
        # By Carson's rule, FM with a deviation as large as its audio bandwidth is four times that.
        highest = max(_SPEECH_HZ, bandwidth / (4 if modulation == "fm" else 2))
        highest = min(highest, _HIGHEST_HZ, rate / _OVERSAMPLING)
        self._decimation = max(1, math.floor(rate / max(_LEAST_RATE, _OVERSAMPLING * highest)))
        self.rate = rate / self._decimation
        # The high-pass filter removes the carrier's level or its frequency offset.
        self._sections = np.vstack(
            [
                scipy.signal.butter(
                    1, min(_LOWEST_HZ, highest / 50), "high", fs=rate, output="sos"
                ),
                scipy.signal.butter(_FILTER_ORDER, highest, fs=rate, output="sos"),
            ]
        )
        self._state = np.zeros((len(self._sections), 2))
        self._previous, self._count = np.zeros(1, complex), 0
        self._carrier: np.ndarray | None = None

    def push(self, samples: np.ndarray, bandwidth: float) -> np.ndarray:
        self._bandwidth = max(self._bandwidth, bandwidth)
        samples = samples.astype(complex)
        baseband = self._frequency(samples) if self._modulation == "fm" else self._depth(samples)
        audio, self._state = scipy.signal.sosfilt(self._sections, baseband, zi=self._state)
        first, self._count = -self._count % self._decimation, self._count + len(samples)
        return np.asarray(np.clip(audio[first :: self._decimation], -1, 1))

    def _frequency(self, samples: np.ndarray) -> np.ndarray:
        steps = samples * np.concatenate([self._previous, samples[:-1]]).conj()
        self._previous = samples[-1:]
        return np.asarray(np.angle(steps) * self._input_rate / (np.pi * self._bandwidth))

    def _depth(self, samples: np.ndarray) -> np.ndarray:
        envelope = abs(samples)
        decay = math.exp(-1 / (_CARRIER_SECONDS * self._input_rate))
        if self._carrier is None:
            self._carrier = np.array([decay * envelope.mean()])
        carrier, self._carrier = scipy.signal.lfilter(
            [1 - decay], [1, -decay], envelope, zi=self._carrier
        )
        return np.asarray(0.8 * (envelope / np.maximum(carrier, 1e-30) - 1))
