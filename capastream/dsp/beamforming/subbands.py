"""Cuts signals out of a band by fast convolution, and splits wide ones into frequency bins."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.channelizer.coverage import MAX_BINS, Pair, widest_bin

# The filter's transition takes this share of the output rate on each side. Its response has then
# fallen by 80 dB after so many output samples.
_TRANSITION, _FILTER_MARGIN = 0.05, 64
# A signal that starts as a bare carrier keeps its rate when speech begins.
_LEAST_RATE = 24e3
# Bins this much narrower than the estimator's leave a source 42 dB down in a null.
_BIN_REFINEMENT = 4


class Subband(NamedTuple):
    """Where a waveform is cut from. Frequencies are offsets from the input's centre, in Hz."""

    offset: float
    decimation: int
    bins: int

    @classmethod
    def holding(cls, passband: Pair, rate: float, array: Array) -> Self:
        """With room for the signal to become twice as wide."""
        low, high = passband
        decimation = 2 ** max(0, math.floor(math.log2(rate / max(2 * (high - low), _LEAST_RATE))))
        narrowest = widest_bin(array) / _BIN_REFINEMENT
        bins = (
            1
            if high - low < narrowest
            else 2 ** math.ceil(math.log2(rate / decimation / narrowest))
        )
        return cls((low + high) / 2, decimation, min(bins, MAX_BINS))

    def holds(self, passband: Pair, rate: float) -> bool:
        reach = max(self.offset - passband[0], passband[1] - self.offset)
        return self.decimation == 1 or reach <= (0.5 - _TRANSITION) * rate / self.decimation

    @property
    def margin(self) -> int:
        """The input snapshots that it needs before and after those that it gives."""
        return (_FILTER_MARGIN + self.bins) * self.decimation

    def with_transitions(self, passband: Pair, rate: float) -> Pair:
        transition = _TRANSITION * rate / self.decimation
        return passband[0] - transition, passband[1] + transition


class BandSpectrum:
    """One FFT of a batch, which all its signals share."""

    def __init__(
        self, pieces: list[tuple[int, np.ndarray]], start: int, stop: int, decimation: int
    ) -> None:
        """Each piece comes with its first index. `decimation` is the largest that will be used."""
        self._start = start - start % decimation
        length = decimation * scipy.fft.next_fast_len(-((self._start - stop) // decimation))
        samples = np.zeros((pieces[0][1].shape[1], length), np.complex64)
        for index, piece in pieces:
            first, last = max(index, self._start), min(index + len(piece), stop)
            if first < last:
                part = piece[first - index : last - index]
                samples[:, first - self._start : last - self._start] = part.T
        if not np.isfinite(samples.view(np.float32)).all():
            samples[~np.isfinite(samples)] = 0
        self._values = scipy.fft.fft(samples, norm="forward", overwrite_x=True)

    def cut(
        self, subband: Subband, passband: Pair, rate: float, first: int, stop: int
    ) -> np.ndarray:
        """(T, N): outputs `first` to `stop`, of which number k is at input k × decimation."""
        length, step = self._values.shape[1], subband.decimation
        centre = round(subband.offset * length / rate)
        places = centre + np.fft.ifftshift(np.arange(length // step) - length // step // 2)
        offsets = places * rate / length
        beyond = np.maximum(passband[0] - offsets, offsets - passband[1]) * step / rate
        response = np.cos(np.pi / 2 * np.clip(beyond / _TRANSITION, 0, 1)) ** 2
        values = self._values.take(places, axis=1, mode="wrap") * response.astype(np.float32)
        rows = np.arange(first, stop) - self._start // step
        samples = scipy.fft.ifft(values, norm="forward", overwrite_x=True)[
            :, rows[0] : rows[-1] + 1
        ]
        # The shift by whole bins misses a little of the offset, and restarts with each batch.
        cycles = subband.offset / rate
        phases = cycles * self._start % 1 + (cycles - centre / length) * step * rows
        return np.asarray(samples.T * np.exp(-2j * np.pi * phases).astype(np.complex64)[:, None])


def to_bins(samples: np.ndarray, bins: int) -> np.ndarray:
    """(B, frames, N): a short-time Fourier transform, whose frames overlap by half."""
    if bins == 1:
        return samples[None]
    frames = np.lib.stride_tricks.sliding_window_view(samples, bins, axis=0)[:: bins // 2]
    return np.ascontiguousarray(scipy.fft.fft(frames * _sine_window(bins)).transpose(2, 0, 1))


def from_bins(values: np.ndarray) -> np.ndarray:
    """The inverse for one signal's (B, frames). It is exact from half a frame into each end."""
    if (bins := len(values)) == 1:
        return np.asarray(values[0])
    frames = scipy.fft.ifft(values.T) * _sine_window(bins)
    halves = np.zeros((len(frames) + 1, bins // 2), np.complex64)
    halves[:-1] = frames[:, : bins // 2]
    halves[1:] += frames[:, bins // 2 :]
    return halves.ravel()


def _sine_window(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length)
