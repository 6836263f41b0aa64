"""Cuts signals out of a band by fast convolution, and splits wide ones into frequency bins."""

import math
from bisect import bisect_right
from typing import NamedTuple, Self

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.arrays.steering import unit_phasors
from capastream.dsp.channelizer.coverage import MAX_BINS, Pair, widest_bin

# The filter's transition takes this share of the output rate on each side. Its response has then
# fallen by 80 dB after so many output samples.
_TRANSITION, _FILTER_MARGIN = 0.05, 64
# Output samples in a block of the fast convolution, of which the margins are an eighth.
_BLOCK = 1024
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
    """The FFTs of a batch's overlapping blocks, which all its signals share (overlap-save)."""

    def __init__(
        self, pieces: list[tuple[int, np.ndarray]], start: int, stop: int, decimation: int
    ) -> None:
        """Each piece comes with its first index. `decimation` is the largest that will be used."""
        self._length, self._margin = _BLOCK * decimation, _FILTER_MARGIN * decimation
        stride = self._length - 2 * self._margin
        self._starts = np.arange(start - start % decimation, stop, stride) - self._margin
        self._values = np.zeros((len(self._starts), pieces[0][1].shape[1], self._length), "c8")
        ends = [index + len(piece) for index, piece in pieces]
        for block, begins in zip(self._values, self._starts.tolist(), strict=True):
            for index, piece in pieces[bisect_right(ends, begins) :]:
                first, last = max(index, begins), min(index + len(piece), begins + self._length)
                if first >= last:
                    break
                block[:, first - begins : last - begins] = piece[first - index : last - index].T
            if not np.isfinite(block.view(np.float32)).all():
                block[~np.isfinite(block)] = 0
            block[:] = scipy.fft.fft(block, norm="forward", overwrite_x=True)

    def cut(
        self, subband: Subband, passband: Pair, rate: float, first: int, stop: int
    ) -> tuple[np.ndarray, float]:
        """(T, N) outputs from `first` to `stop`, of which number k is at input k × decimation.

        The shift is by whole bins, so it also gives the offset in Hz that is now at 0 Hz.
        """
        length, step = self._length, subband.decimation
        centre, size, margin = (
            round(subband.offset * length / rate),
            length // step,
            self._margin // step,
        )
        places = centre + np.fft.ifftshift(np.arange(size) - size // 2)
        offsets = places * rate / length
        beyond = np.maximum(passband[0] - offsets, offsets - passband[1]) * step / rate
        response = np.cos(np.pi / 2 * np.clip(beyond / _TRANSITION, 0, 1)) ** 2
        # Each block's shift starts at its own first sample, and must continue the one before.
        phases = np.exp(-2j * np.pi * (self._starts % length * centre % length) / length)
        values = self._values.take(places % length, axis=2)
        values *= np.outer(phases, response).astype(np.complex64)[:, None]
        blocks = scipy.fft.ifft(values, norm="forward", overwrite_x=True)[..., margin:-margin]
        samples = blocks.transpose(0, 2, 1).reshape(-1, values.shape[1])
        skipped = first - self._starts[0] // step - margin
        return samples[skipped : skipped + stop - first], centre * rate / length


def shifted(samples: np.ndarray, cycles: float, first: int) -> np.ndarray:
    """By so many `cycles` a sample, with a phase of 0 at index 0."""
    return samples * unit_phasors(cycles * first % 1 + cycles * np.arange(len(samples)))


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
