"""The beamspace prescreen nominates sources that are under the eigenvalue threshold.

A plane wave stands out in its own beam a long before it raises an eigenvalue. (R/σ² − I) a is then
its steering vector in noise, and is fitted and tested as an eigenvector is.
"""

import math
from functools import lru_cache

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.significance import search_threshold
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.manifold import Manifold, Scans, unit_rows
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.eigensolver import Eigenpairs, NarrowbandSolver, Request
from capastream.dsp.subspace.subspace import Beams

PRESCREEN_SPACING = 2.5, 0.2
"""Steps in a beam, and the widest. At worst, a source between them loses a quarter of its power."""
_MOST_BEAMS = 4
# The prescreen only nominates, so its false-alarm probability is so many times the test's.
_NOMINATIONS = 100


@lru_cache(maxsize=8)
def prescreen_scans(array: Array) -> Scans:
    return Scans(array, ScanGrid(array, *PRESCREEN_SPACING))


def has_narrow_beams(array: Array) -> bool:
    """Whether a beam has neighbours to be compared with: five beamwidths or more across the sky."""
    return bool(array.nodes > 16 and array.sky.beamwidths.min() < 0.4)


class Prescreen:
    """Give it a stream's windows in order: a beam that held a source is tried again."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold = manifold
        self._held = np.empty((0, manifold.sky.dimensions))

    def look(self, solver: NarrowbandSolver, pairs: Eigenpairs, request: Request) -> Beams | None:
        """None if no beam is over the noise."""
        manifold, sky, false_alarm = self._manifold, self._manifold.sky, request.false_alarm
        rank, noise, highest, snapshots = (field[0] for field in pairs.floors)
        signal = pairs.vectors[0, :rank]
        if (seen := solver.beam_powers(manifold, signal)) is None:
            return None
        levels, independent = (
            (seen.powers / noise).astype(np.float32),
            min(seen.snapshots, snapshots),
        )
        if rank >= request.cap:  # What is left is more of the clutter, and nominates nothing.
            self._held = self._held[:0]
            levels = levels.clip(max=float(pairs.values[0, rank - 1] / noise))
            return Beams(signal[:0], np.empty(0), levels, float(independent))
        # A sketch remembers the window before, but no beam now exceeds the next eigenvalue.
        np.minimum(levels, max([highest, *pairs.values[0, rank : rank + 1]]) / noise, out=levels)
        threshold = search_threshold(sky, 1, min(1.0, _NOMINATIONS * false_alarm))
        if seen.first:  # A sketch that has no earlier window to add to it holds fewer snapshots.
            threshold *= math.sqrt(independent / snapshots)
        if _log_ratio(levels.max() - 1, independent) < threshold and not len(self._held):
            return None
        points, heights = manifold.grid.peaks(levels, 2 * _MOST_BEAMS)
        named = sky.confine(points[_log_ratio(heights - 1, independent) >= threshold])
        waves = manifold.steering(self._distinct(named, seen.outside))
        waves, products = solver.beam_products(unit_rows(waves - waves @ signal.conj().T @ signal))
        rows = products / noise - waves
        rows -= rows @ signal.conj().T @ signal
        snrs = np.vecdot(waves, rows).real
        # A beam that is off the peak shows less than the fit will.
        kept = _log_ratio(snrs, snapshots) > search_threshold(sky, 1, false_alarm) / 2
        peaks = [manifold.grid.peaks(manifold.beam_power(row[None]), 1)[0] for row in rows[kept]]
        self._held = sky.confine(np.vstack([self._held[:0], *peaks]))
        return Beams(rows[kept], snrs[kept], levels, float(independent))

    def _distinct(self, named: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """One for each beam. What motion or spread leaves beside a known source is part of that."""
        manifold = self._manifold
        taken = known = manifold.grid.points[outside < 1 - RELATED]
        for point in (*self._held, *named):
            if manifold.separations(taken, point).min(initial=np.inf) > 1:
                taken = np.vstack([taken, point])
        return taken[len(known) :][:_MOST_BEAMS]


def _log_ratio(excess: np.ndarray, snapshots: float) -> np.ndarray:
    """The log-likelihood ratio of a beam's observed power against the noise's: T(ℓ − ln(1 + ℓ))."""
    excess = np.maximum(excess, 0, dtype=float)
    return np.asarray(snapshots * (excess - np.log1p(excess)))
