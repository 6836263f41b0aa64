"""Sources with a bandwidth, whose waveform reaches each node with its own true delay."""

import math

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.simulation.scene import Emitter

# The filter spans this many of the signal's own snapshots, so its edges take 7 % of the band each.
_FILTER_SPAN, _KAISER = 64, 7.0
_BLOCK, _GUARD = 1024, 64
# Voice-like FM, as shares of the bandwidth: its rms deviation, and the rate of its audio.
_DEVIATION, _AUDIO_RATE = 1 / 6, 1 / 3
_SYMBOL_RATE = 0.7
_SYMBOLS = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))


class _Baseband:
    """A source's waveform before its filter, drawn in order."""

    def __init__(self, source: Emitter, seed: np.random.SeedSequence, rate: float) -> None:
        self._kind, self._width = source.modulation, (source.bandwidth_hz or 0) / rate
        self._random, self._index, self._phase = np.random.default_rng(seed), 0, 0.0
        self._draws, self._drawn_from = np.empty(0), 0

    def take(self, count: int) -> np.ndarray:
        places, self._index = self._index + np.arange(count), self._index + count
        if self._kind == "noise":
            return self._random.standard_normal(2 * count).view(complex) * math.sqrt(0.5)
        places = places * self._width * (_AUDIO_RATE if self._kind == "fm" else _SYMBOL_RATE)
        first, stop = int(places[0]), int(places[-1]) + 2
        missing = stop - self._drawn_from - len(self._draws)
        fresh = self._random.standard_normal(max(missing, 0))
        self._draws = np.append(self._draws, fresh)[first - self._drawn_from :]
        self._drawn_from = first
        if self._kind == "psk":
            # The thousandths of a normal number are as good as uniform.
            return _SYMBOLS[(1000 * abs(self._draws[places.astype(int) - first])).astype(int) % 4]
        audio = np.interp(places - first, np.arange(len(self._draws)), self._draws)
        # Straight lines between independent draws have two thirds of their variance.
        turns = self._phase + np.cumsum(audio * (_DEVIATION * self._width * math.sqrt(1.5)))
        self._phase = turns[-1] % 1
        return np.exp(2j * np.pi * turns)


class DelayedWaveform:
    """Reads on through one source's unit envelope at the nodes, in blocks of a fixed length.

    `parts` weight the sources that its waveform is mixed from: itself, and any that it echoes.
    """

    def __init__(
        self,
        source: Emitter,
        parts: list[tuple[float, Emitter, np.random.SeedSequence]],
        array: Array,
        rate: float,
        spherical: bool,
    ) -> None:
        self._source, self._array, self._rate, self._spherical = source, array, rate, spherical
        self._parts = [(weight, _Baseband(each, seed, rate)) for weight, each, seed in parts]
        taps = _channel_filter(source, rate)
        reach = np.linalg.norm(array.positions, axis=1).max() / array.speed * rate
        self._margin = len(taps) // 2 + math.ceil(reach) + _GUARD
        size = scipy.fft.next_fast_len(
            2 * self._margin + max(_BLOCK, 2 * self._margin * (not source.moves))
        )
        self._block, self._cycles = size - 2 * self._margin, np.fft.fftfreq(size)
        self._shape = scipy.fft.fft(np.roll(np.pad(taps, (0, size - len(taps))), -(len(taps) // 2)))
        self._held, self._ready = np.empty(0, complex), np.empty((0, array.nodes), np.complex64)
        self._index: int | None = None
        self._delays: np.ndarray | None = None

    def read(self, index: int, count: int) -> np.ndarray:
        """(count, nodes), from snapshot `index` on the first time, and then on from there."""
        self._index = index if self._index is None else self._index
        blocks = [self._ready]
        while sum(map(len, blocks)) < count:
            blocks.append(self._next_block(self._index))
            self._index += self._block
        ready = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        self._ready = ready[count:]
        return ready[:count]

    def _next_block(self, index: int) -> np.ndarray:
        source, stop = self._source, index + self._block + self._margin
        times = np.arange(stop - len(self._cycles) + len(self._held), stop) / self._rate
        fresh = sum(weight * part.take(len(times)) for weight, part in self._parts)
        fresh = fresh * source.on_air(times) * np.exp(2j * np.pi * (source.offset_hz * times % 1))
        whole = np.concatenate([self._held, fresh])
        self._held = whole[self._block :]
        if not whole.any():
            return np.zeros((self._block, self._array.nodes), np.complex64)
        if self._delays is None or source.moves:
            self._delays = self._delays_at((index + self._block / 2) / self._rate)
        spectrum = (scipy.fft.fft(whole) * self._shape).astype(np.complex64)
        return scipy.fft.ifft(spectrum * self._delays, overwrite_x=True)[
            :, self._margin : -self._margin
        ].T

    def _delays_at(self, time: float) -> np.ndarray:
        """(nodes, frequencies). The carrier's own phase is the steering model's to give."""
        place, positions = self._source.places(np.array([time]))[0], self._array.positions
        distance = np.linalg.norm(place)
        leads = positions @ place / distance
        if self._spherical:
            leads = distance - np.linalg.norm(positions - place, axis=1)
        cycles = np.outer(leads * self._rate / self._array.speed, self._cycles)
        return np.exp(2j * np.pi * cycles).astype(np.complex64)


def _channel_filter(source: Emitter, rate: float) -> np.ndarray:
    """Centred taps that leave the waveform a power of 1. FM keeps its constant envelope."""
    width = (source.bandwidth_hz or 0) / rate
    if source.modulation == "fm":
        return np.ones(1)
    lags = np.arange(-(half := math.ceil(_FILTER_SPAN / 2 / width)), half + 1)
    taps = np.sinc(lags * width) * np.kaiser(len(lags), _KAISER)
    # Symbols that are held have a triangle for their correlation, and noise has a spike.
    held = 1.0 if source.modulation == "noise" else 1 / (width * _SYMBOL_RATE)
    correlation = np.maximum(1 - abs(lags) / held, 0)
    spread = scipy.fft.ifft(abs(scipy.fft.fft(taps, 2 * len(taps))) ** 2).real[lags]
    return (
        taps / math.sqrt(spread @ correlation) * np.exp(2j * np.pi * source.offset_hz / rate * lags)
    )
