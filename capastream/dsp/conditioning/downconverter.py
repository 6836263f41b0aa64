"""Selects one channel of the band: shift, filter, decimate."""

import numpy as np

from capastream.arrays.conditioning import Selection
from capastream.errors import InputError

# Output snapshots that the filter spans. With its window, that rejects neighbours by 70 dB.
_SPAN = 24
_MAX_DECIMATION = 65_536


class Downconverter:
    """Output k is centred on input k × `decimation`, so the filter adds no delay to the times."""

    def __init__(self, selection: Selection, rate: float) -> None:
        offset, bandwidth = selection.offset_hz, selection.bandwidth_hz
        if abs(offset) + bandwidth / 2 > rate / 2 or rate / bandwidth > _MAX_DECIMATION:
            raise InputError(
                f"a channel {bandwidth:g} Hz wide at {offset:g} Hz does not suit a rate of "
                f"{rate:g} Hz; give all three in Hz, with the offset from the band's centre"
            )
        self.decimation = step = int(rate / bandwidth + 1e-9)
        self._cycles = offset / rate
        lags = np.arange(_SPAN * step) - _SPAN * step // 2
        window = np.kaiser(len(lags) + 1, 7)[:-1]
        lowpass = np.sinc(lags * bandwidth / rate) * window
        taps = lowpass / lowpass.sum() * np.exp(-2j * np.pi * self._cycles * lags)
        if abs(offset) > bandwidth / 8:
            # Shifted, the receiver's DC offset would become a tone: put a null on it.
            taps -= window * taps.sum() / window.sum()
        self._taps = taps.astype(np.complex64).reshape(_SPAN, step)
        self._held = np.empty((0, 0), np.complex64)
        self._next_input: int | None = None
        self._next_output = 0

    def push(self, samples: np.ndarray, index: int) -> tuple[np.ndarray, int]:
        """The snapshots that `samples` complete, and the index of the first."""
        step, lead = self.decimation, _SPAN // 2
        if index != self._next_input:
            # A filter that is only part full rejects less, so nothing comes out until it is full.
            self._next_output = -(-index // step) + lead
            self._held = samples[:0]
        self._next_input = index + len(samples)
        early = max(0, (self._next_output - lead) * step - index)
        held = np.concatenate([self._held, samples[early:]])
        first, count = self._next_output, max(0, len(held) // step - _SPAN + 1)
        self._held, self._next_output = held[count * step :], first + count
        if not count:
            return held[:0], first
        with np.errstate(all="ignore"):
            blocks = held[: (count + _SPAN - 1) * step].reshape(-1, step, samples.shape[1])
            output = np.zeros((count, samples.shape[1]), np.complex64)
            for lag, taps in enumerate(self._taps):
                output += taps @ blocks[lag : lag + count]
            cycles = (first * step * self._cycles % 1 + np.arange(count) * step * self._cycles) % 1
            return output * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None], first
