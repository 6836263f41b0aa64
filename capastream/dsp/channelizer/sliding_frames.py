"""Cuts a stream of any chunking into windows of filter-bank frames, one each hop."""

from collections.abc import Iterator

import msgspec
import numpy as np

from capastream.cores import in_parallel
from capastream.dsp.channelizer.filter_bank import FilterBank
from capastream.dsp.channelizer.spikes import repair_spikes
from capastream.dsp.common.jit import compiled
from capastream.dsp.common.ring_buffer import RingBuffer
from capastream.dsp.covariance.matvec import node_energies, node_moments
from capastream.dsp.covariance.window import MAX_WINDOW_BYTES
from capastream.errors import InputError

_BATCH_VALUES = 1 << 19
_MOST_HELD = 1 << 22


class Frames(msgspec.Struct, frozen=True):
    """The frames that lie wholly inside a window. They hold until the next one is taken."""

    start: int
    stop: int
    flags: list[str]
    ring: np.ndarray
    """(frames, bins in the band, nodes)"""
    rows: np.ndarray
    """Those of `ring` that make the window, in order of time."""
    good: np.ndarray
    """Whether each of those is."""
    power: np.ndarray
    """Of every bin of the bank: the mean over the good frames, summed over whitened nodes."""
    with_offset: float
    """Bin 0's power before its mean was taken out."""
    masked: list[int] = []

    def of_bins(self, chosen: np.ndarray) -> np.ndarray:
        """(chosen bins, frames, nodes). A bad frame is all zeros."""
        values = np.empty((len(chosen), len(self.rows), self.ring.shape[2]), np.complex64)
        rows = np.where(self.good, self.rows, -1)
        _gather(self.ring.view(np.float32), chosen, rows, values.view(np.float32))
        return values


class SlidingFrames:
    """Windows end where a `SlidingWindow`'s do, and do not depend on the chunking either."""

    def __init__(
        self, bank: FilterBank, places: np.ndarray, whitening: np.ndarray, window: int, hop: int
    ) -> None:
        self._bank, self._first, self._length, self._hop = bank, places[0] % bank.size, window, hop
        self._weights, count = (whitening**2).astype(np.float32), window // bank.step + 1
        if (size := 8 * count * len(places) * len(whitening)) > MAX_WINDOW_BYTES:
            raise InputError(
                f"a window of {window} snapshots needs {size / 2**30:.1f} GiB as bins, over the "
                f"limit of {MAX_WINDOW_BYTES >> 30} GiB; shorten the window"
            )
        self._frames = np.zeros((count, len(places), len(whitening)), np.complex64)
        self._powers = RingBuffer(count, (bank.size,), np.float32)
        self._constants = RingBuffer(count, (len(whitening),), np.complex64)
        self._numbers, self._totals = np.full(count, -1), np.zeros(count)
        """Which frame each row holds, and its power: zero or not finite if it is bad."""
        self._held: list[np.ndarray] = []
        self._origin = self._stop = self._held_from = self._gap_until = 0
        self._spike = -1
        self._fresh = False
        self.next_index: int | None = None

    def push(self, samples: np.ndarray, index: int) -> Iterator[Frames]:
        if self.next_index is None:
            self.next_index = self._origin = self._held_from = self._gap_until = index
            self._stop = index + self._length
        if index > self.next_index:
            self._transform()
            self._held, self._held_from, self._gap_until = [], index, index
            if index >= self._stop and self._fresh:
                yield self._complete()
            self._stop += max(0, (index - self._stop) // self._hop + 1) * self._hop
        self.next_index = index + len(samples)
        while len(samples):
            taken, self._fresh = self._stop - index, True
            self._held.append(samples[:taken])
            if taken > len(samples):
                if (self.next_index - self._held_from) * samples.shape[1] > _MOST_HELD:
                    self._transform()
                return
            self._transform()
            yield self._complete()
            index, samples = index + taken, samples[taken:]

    def _transform(self) -> None:
        """Turn what is held into frames, but for those before the window."""
        if not self._held:
            return
        bank, held = self._bank, np.concatenate(self._held)
        if (spike := repair_spikes(held.view(np.float32))) >= 0:
            self._spike = self._held_from + spike
        begin = max(self._held_from, self._stop - self._length) - self._origin
        first, batch = -(-begin // bank.step), max(1, _BATCH_VALUES // (bank.size * held.shape[1]))
        shift = self._origin - self._held_from  # The row at which frame 0 would begin.
        stop = max(first, (len(held) - bank.span - shift) // bank.step + 1)

        def transform(frame: int) -> None:
            samples = held[frame * bank.step + shift :][: bank.span + (batch - 1) * bank.step]
            self._keep(frame, bank.frames(samples, frame))

        in_parallel(transform, range(first, stop, batch))
        row = min(stop * bank.step + shift, len(held))
        self._held, self._held_from = [held[row:]], self._held_from + row

    def _keep(self, first: int, frames: np.ndarray) -> None:
        numbers = first + np.arange(len(frames))
        rows, ring = numbers % len(self._numbers), self._frames.view(np.float32)
        powers = _store(frames.view(np.float32), self._weights.repeat(2), self._first, rows, ring)
        with np.errstate(over="ignore"):  # A window's sum must stay finite as well.
            totals = powers.sum(axis=1) * np.float32(len(self._numbers))
        if (bad := ~np.isfinite(totals)).any():
            powers[bad] = 0
        self._powers.write(first, powers)
        self._constants.write(first, frames[:, 0])
        self._numbers[rows], self._totals[rows] = numbers, totals

    def _complete(self) -> Frames:
        bank, start, stop = self._bank, self._stop - self._length, self._stop
        first = -((self._origin - start) // bank.step)
        numbers = np.arange(first, (stop - self._origin - bank.span) // bank.step + 1)
        rows = numbers % len(self._numbers)
        present, totals = self._numbers[rows] == numbers, self._totals[rows]
        good = present & np.isfinite(totals) & (totals > 0)
        found = {
            "gap": self._gap_until > start,
            "nonfinite": (present & ~np.isfinite(totals)).any(),
            "silent": (present & (totals == 0)).any(),
            "burst": self._spike >= start,
        }
        shares = np.zeros(len(self._numbers), np.float32)
        shares[rows[good]] = 1 / max(1, good.sum())
        self._stop, self._fresh = stop + self._hop, False
        power = (shares @ self._powers.rows).astype(float)
        offset, varying = power[0], self._constants.rows[rows[good]]
        if len(varying):
            varying -= (node_moments(varying)[0] / len(varying)).astype(np.complex64)
            power[0] = node_energies(varying) @ self._weights / len(varying)
        flags = list(filter(found.__getitem__, found))
        return Frames(start, stop, flags, self._frames, rows, good, power, offset)


@compiled("float32:3", "float32:1", "int64", "int64:1", "out float32:3")
def _store(
    parts: np.ndarray, weights: np.ndarray, first: int, rows: np.ndarray, ring: np.ndarray
) -> np.ndarray:
    """Copy the bins from `first` on into the `rows`, and return every bin's power."""
    count, size, width = parts.shape
    powers, squares = np.empty((count, size), np.float32), np.empty(size * width, np.float32)
    for frame in range(count):
        values, kept = parts[frame].ravel(), ring[rows[frame]].ravel()
        upper = values[first * width : first * width + len(kept)]
        lower = kept[len(upper) :]  # The band can run on past the end of the transform.
        for n in range(len(upper)):
            kept[n] = upper[n]
        for n in range(len(lower)):
            lower[n] = values[n]
        for n in range(len(values)):
            squares[n] = values[n] * values[n]
        np.dot(squares.reshape(size, width), weights, powers[frame])
    return powers


@compiled("float32:3", "int64:1", "int64:1", "out float32:3")
def _gather(ring: np.ndarray, chosen: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(rows), 16):  # Tiles keep both layouts in the cache.
        for number, place in enumerate(chosen):
            for frame in range(start, min(start + 16, len(rows))):
                row = rows[frame]
                if row < 0:
                    for n in range(out.shape[2]):
                        out[number, frame, n] = 0
                else:
                    for n in range(out.shape[2]):
                        out[number, frame, n] = ring[row, place, n]
