"""Keeps bad snapshots out of a window, and remembers what each window lost."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.ring_buffer import RingBuffer
from capastream.dsp.covariance.bursts import IMPULSE_RATIO, BurstJudge
from capastream.dsp.covariance.matvec import snapshot_energies

GOOD, GAP, NONFINITE, SILENT, BURST = range(5)
_FLAGS = {GAP: "gap", NONFINITE: "nonfinite", SILENT: "silent", BURST: "burst"}
# A burst is 60 dB above the window's median snapshot, and is kept if it is a plane wave.
_BURST_RATIO = 1e6
# At 130 dB, the rest of the window would be lost in the burst's rounding errors.
_OVERFLOW_RATIO = 1e13
# Beyond this a snapshot's products overflow single precision, whatever its neighbours hold.
_MAX_ENERGY = 1e60
_MEMORY_WINDOWS = 10
_MEDIAN_SNAPSHOTS = 1024


class Blanker:
    def __init__(self, length: int, judge: BurstJudge) -> None:
        self._judge = judge
        self._statuses = RingBuffer(length, (), np.int8)
        self._energies = RingBuffer(length, (), np.float64)
        self._levels = 0.0, 0.0, 0.0
        self._quiet_level, self._quiet_until = 0.0, -1
        self._wave_level, self._wave_until = 0.0, -1

    def skip(self, start: int, stop: int) -> None:
        """Record snapshots that never arrived."""
        if count := min(stop - start, len(self._statuses.rows)):
            self._statuses.write(stop - count, np.full(count, GAP))
            self._energies.clear(start, stop)

    def admit(self, start: int, snapshots: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
        """Return `snapshots`, or a copy with the bad ones zeroed so that they add nothing."""
        statuses = self.judge(start, snapshot_energies(snapshots), lambda: snapshots, missing)
        return without_bad(snapshots, statuses) if np.count_nonzero(statuses) else snapshots

    def judge(
        self,
        start: int,
        energies: np.ndarray,
        snapshots: Callable[[], np.ndarray],
        missing: np.ndarray | None = None,
    ) -> np.ndarray:
        """Record and return each one's status. The `snapshots` are read only if some are loud."""
        statuses = _first_statuses(energies)
        if missing is not None:
            statuses[missing], energies[missing] = GAP, 0
        # Bursts stay in the reference, so a lasting change of level is adopted in half a window.
        self._energies.write(start, energies)
        history = self._energies.rows
        self._levels = least, most, _ = _extremes_and_mean(history)
        if most > min(_MAX_ENERGY, _BURST_RATIO * least):
            typical = np.median(history[history > 0])
            statuses[energies > min(_MAX_ENERGY, _OVERFLOW_RATIO * typical)] = BURST
            loud = np.flatnonzero((energies > _BURST_RATIO * typical) & (statuses == GOOD))
            statuses[self._judge.glitches(snapshots(), energies, loud)] = BURST
            if len(kept := loud[statuses[loud] == GOOD]):
                self._wave_level = energies[kept].max()
                self._wave_until = start + (_MEMORY_WINDOWS + 2) * len(history)
        if most > IMPULSE_RATIO * least:
            sample = history[:: 1 + len(history) // _MEDIAN_SNAPSHOTS]
            if (raised := energies > IMPULSE_RATIO * _positive_median(sample)).any():
                unjudged = energies <= _BURST_RATIO * _positive_median(history)
                loud = np.flatnonzero(raised & unjudged & (statuses == GOOD))
                statuses[self._judge.impulses(snapshots(), energies, loud)] = BURST
        self._statuses.write(start, statuses)
        return statuses

    def summary(self, edges: list[int]) -> tuple[list[int], list[str]]:
        """The good snapshots between each pair of `edges`, and the whole window's flags."""
        statuses = self._statuses.rows
        if not np.count_nonzero(statuses):
            flags = [_FLAGS[BURST]] * self._overloaded(*self._levels, edges[-1])
            return [stop - start for start, stop in pairwise(edges)], flags
        found = set(np.flatnonzero(np.bincount(statuses)).tolist())
        kept = self._energies.rows[statuses == GOOD]
        if len(kept) and self._overloaded(*_extremes_and_mean(kept), edges[-1]):
            found.add(BURST)
        good = self._statuses.read(edges[0], edges[-1]) == GOOD
        counts = np.add.reduceat(good, [edge - edges[0] for edge in edges[:-1]], dtype=int)
        return counts.tolist(), [name for code, name in _FLAGS.items() if code in found]

    def _overloaded(self, least: float, most: float, mean: float, stop: int) -> bool:
        """Whether a burst got in unjudged, by filling most of its window or all of several."""
        ceiling = 1e4 * _BURST_RATIO
        if stop > self._quiet_until or most <= ceiling * self._quiet_level:
            self._quiet_level = mean
            self._quiet_until = stop + _MEMORY_WINDOWS * len(self._energies.rows)
        a_wave = stop <= self._wave_until and most < 100 * self._wave_level
        return not a_wave and most > ceiling * min(self._quiet_level, least)


def without_bad(snapshots: np.ndarray, statuses: np.ndarray) -> np.ndarray:
    return np.where(statuses[:, None] == GOOD, snapshots, np.complex64(0))


def are_ordinary(energies: np.ndarray) -> bool:
    """Whether all are finite, and none is silent or a burst among the others."""
    return bool(energies.max() < min(_MAX_ENERGY, _BURST_RATIO * energies.min()))


def _positive_median(energies: np.ndarray) -> float:
    positive = energies[energies > 0]
    middle = len(positive) // 2
    return float(np.partition(positive, middle)[middle]) if len(positive) else np.inf


@compiled("out float64:1", brief=True)
def _first_statuses(energies: np.ndarray) -> np.ndarray:
    """What each snapshot's energy alone says of it. One that is not finite becomes zero."""
    statuses = np.zeros(len(energies), np.int8)
    for t in range(len(energies)):
        if not 0 < energies[t] < np.inf:
            statuses[t], energies[t] = SILENT if energies[t] == 0 else NONFINITE, 0
    return statuses


@compiled("float64:1", brief=True)
def _extremes_and_mean(energies: np.ndarray) -> tuple[float, float, float]:
    # Numbers that are not negative sort as their bits do, and integers compare in vectors.
    bits, total = energies.view(np.int64), 0.0
    least = most = bits[0]
    for t in range(len(bits)):
        least, most, total = min(least, bits[t]), max(most, bits[t]), total + energies[t]
    return np.int64(least).view(np.float64), np.int64(most).view(np.float64), total / len(bits)
