"""Keeps bad snapshots out of a window, and remembers what each window lost."""

import numpy as np

from capastream.dsp.products import snapshot_energies
from capastream.dsp.ring import Ring

GOOD, GAP, NONFINITE, SILENT, BURST = range(5)
_FLAGS = {GAP: "gap", NONFINITE: "nonfinite", SILENT: "silent", BURST: "burst"}
# A burst is 60 dB above the window's median snapshot.
_BURST_RATIO = 1e6
# Beyond this a snapshot's products overflow single precision, whatever its neighbours hold.
_MAX_ENERGY = 1e60
_MEMORY_WINDOWS = 10


class Screen:
    def __init__(self, length: int) -> None:
        self._verdicts = Ring(length, (), np.int64)
        self._energies = Ring(length, (), np.float64)
        self._quiet_level, self._quiet_until = 0.0, -1

    def skip(self, start: int, stop: int) -> None:
        """Record snapshots that never arrived."""
        count = min(stop - start, len(self._verdicts.rows))
        self._verdicts.write(stop - count, np.full(count, GAP))
        self._energies.clear(start, stop)

    def admit(self, start: int, snapshots: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
        """Return `snapshots`, or a copy with the bad ones zeroed so that they add nothing."""
        energies = snapshot_energies(snapshots)
        verdicts = np.where(energies == 0, SILENT, np.where(np.isfinite(energies), GOOD, NONFINITE))
        if missing is not None:
            verdicts[missing] = GAP
        energies[verdicts != GOOD] = 0
        # Bursts stay in the reference, so a lasting change of level is adopted in half a window.
        self._energies.write(start, energies)
        history = self._energies.rows
        if history.max() > min(_MAX_ENERGY, _BURST_RATIO * history.min()):
            typical = np.median(history[history > 0])
            verdicts[energies > min(_MAX_ENERGY, _BURST_RATIO * typical)] = BURST
        self._verdicts.write(start, verdicts)
        if verdicts.any():
            return np.where(verdicts[:, None] == GOOD, snapshots, np.complex64(0))
        return snapshots

    def summary(self, edges: list[int]) -> tuple[list[int], list[str]]:
        """The good snapshots between each pair of `edges`, and the whole window's flags."""
        verdicts = self._verdicts.rows
        found = set(np.unique(verdicts).tolist()) if verdicts.any() else set()
        kept = self._energies.rows[verdicts == GOOD] if found else self._energies.rows
        if len(kept) and self._overloaded(kept, edges[-1]):
            found.add(BURST)
        if found:
            good = self._verdicts.read(edges[0], edges[-1]) == GOOD
            counts = np.add.reduceat(good, [edge - edges[0] for edge in edges[:-1]], dtype=int)
        else:
            counts = np.diff(edges)
        return counts.tolist(), [name for code, name in _FLAGS.items() if code in found]

    def _overloaded(self, energies: np.ndarray, stop: int) -> bool:
        """Whether a burst was let in because it filled most of its window, or all of several."""
        ceiling = 1e4 * _BURST_RATIO
        if stop > self._quiet_until or energies.max() <= ceiling * self._quiet_level:
            self._quiet_level = float(energies.mean())
            self._quiet_until = stop + _MEMORY_WINDOWS * len(self._energies.rows)
        return bool(energies.max() > ceiling * min(self._quiet_level, energies.min()))
