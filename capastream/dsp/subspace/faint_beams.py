"""Sources under the eigenvalue edge, which still stand out in their own beams.

For a beam a that holds such a source, (R − σ²I) a is its steering vector in noise, and can be
fitted as an eigenvector is. The beams round it show whether it is a point, or part of some clutter.
"""

import math
from functools import lru_cache

import msgspec
import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.sky import Sky
from capastream.dsp.common.significance import DOUBT, MAD_TO_DEVIATION, chance_limit, search_limit
from capastream.dsp.manifold.general import unit_rows
from capastream.dsp.manifold.grid import ScanGrid, has_surroundings
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.eigensolver import Eigenpairs, Solver

WATCH_SPACING = 2.5, 0.2
"""Steps in a beam, and the widest. At worst, a source between them loses a quarter of its power."""
_MOST_BEAMS = 4
# A sketch only names beams for the test, so it may do so for noise a hundred times as often.
_NAMING = 100
_SURROUNDINGS_BEAMWIDTHS = 1.0, 1.5
# The highest of a ring's dozen independent beams stays under this in 19 windows of 20.
_RING_DEVIATIONS = 2.6
_FEWEST_BEAMS = 6
# More of a beam than this in the signal subspace is a main lobe, and no sidelobe.
_KNOWN_BEAM = 0.25


@lru_cache(maxsize=8)
def watch_grid(array: Array) -> ScanGrid:
    return ScanGrid(array, *WATCH_SPACING)


class Beams(msgspec.Struct, frozen=True):
    rows: np.ndarray
    """(beams, N): each (R/σ² − I) a, outside the signal subspace."""
    snrs: list[float]


class Background(msgspec.Struct, frozen=True):
    """What the signal subspace leaves in each beam of the `watch_grid`, where that is not flat."""

    levels: np.ndarray
    """Over the noise floor; zero where there is no sky."""
    scatter: float

    def most_clutter(self, sky: Sky, false_alarm: float) -> float:
        """What `clutter` cannot pass anywhere. A median deviation is at most half the range."""
        highest = float(self.levels.max())
        lumps = math.sqrt(2 * search_limit(sky, 1, false_alarm)) * MAD_TO_DEVIATION * highest / 2
        return max(highest - 1, lumps)

    def clutter(self, array: Array, point: np.ndarray, false_alarm: float) -> float:
        """How far over the floor the beam at `point` could be with no source in it, as a ratio."""
        sky, points, seen = array.sky, watch_grid(array).points, self.levels > 0
        inner, outer = _SURROUNDINGS_BEAMWIDTHS
        distances = sky.in_beamwidths(points - point)
        ring = self.levels[seen & (distances >= inner) & (distances <= outer)]
        if not len(ring):
            return 0.0
        chance = _RING_DEVIATIONS * self.scatter
        around = max(1.0, ring.max() - chance, ring.mean() - chance / math.sqrt(len(ring)))
        # Noise from the sky comes in lumps, which the other beams at this elevation show.
        radii = np.linalg.norm(points[..., :2], axis=-1) - np.linalg.norm(point[:2])
        alike = self.levels[seen & (distances >= inner) & (abs(radii) < sky.beamwidths.min() / 2)]
        beams = len(alike) / WATCH_SPACING[0] ** 2
        if beams < _FEWEST_BEAMS:
            return float(around - 1)
        variance = (MAD_TO_DEVIATION * np.median(abs(alike - np.median(alike)))) ** 2
        # A median's scatter is that of a variance from a third as many.
        lumpy = variance > self.scatter**2 * chance_limit(beams / 6, DOUBT) / (beams / 6)
        lumps = 2 * search_limit(sky, 1, false_alarm) * (variance - self.scatter**2) * lumpy
        return float(max(around - 1, math.sqrt(lumps)))


def suits_watch(array: Array) -> bool:
    """Whether beams reach much under the edge, as they do from about 16 nodes on."""
    return array.nodes > 16 and has_surroundings(array.sky)


class BeamWatch:
    """Give it a stream's windows in order: a beam that held a source is tried again."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold = manifold
        """On the `watch_grid`."""
        self._held = np.empty((0, manifold.sky.dimensions))

    def look(
        self, solver: Solver, pairs: Eigenpairs, gain: np.ndarray
    ) -> tuple[Beams | None, Background | None]:
        manifold, floor, false_alarm = self._manifold, pairs.floor, solver.request.false_alarm
        signal = pairs.vectors[: floor.rank]
        if (seen := solver.beam_powers(manifold, signal, gain)) is None:
            return None, None
        levels = (seen.powers / floor.noise).astype(np.float32)
        independent = min(seen.snapshots, floor.snapshots)
        naming = search_limit(manifold.sky, 1, min(1.0, _NAMING * false_alarm))
        if seen.first:  # With no earlier window to add to it, a sketch is less to go by.
            naming *= math.sqrt(independent / floor.snapshots)
        if _gain(levels.max() - 1, independent) < naming and not len(self._held):
            return None, None
        points, heights = manifold.grid.peaks(levels, 2 * _MOST_BEAMS)
        named = points[np.array([_gain(top - 1, independent) >= naming for top in heights], bool)]
        waves = manifold.steering(self._candidates(manifold.confine(named), signal))
        waves = unit_rows(waves - waves @ signal.conj().T @ signal)
        rows = solver.products(waves * gain) * (gain / floor.noise) - waves
        rows -= rows @ signal.conj().T @ signal
        snrs = np.vecdot(waves, rows).real
        # A beam that is off the peak shows less than the fit will gain.
        least = search_limit(manifold.sky, 1, false_alarm) / 2
        kept = np.array([_gain(snr, floor.snapshots) > least for snr in snrs], bool)
        peaks = [manifold.grid.peaks(manifold.beam_power(row[None]), 1)[0] for row in rows[kept]]
        self._held = manifold.confine(np.vstack([self._held[:0], *peaks]))
        beams = Beams(rows[kept], snrs[kept].tolist()) if kept.any() else None
        return beams, Background(levels, independent**-0.5)

    def _candidates(self, named: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """One for each beam. What motion or spread leaves beside a known source is part of that."""
        manifold = self._manifold
        taken = known = manifold.grid.points[manifold.beam_power(signal) > _KNOWN_BEAM]
        for point in (*self._held, *named):
            if manifold.separations(taken, point).min(initial=np.inf) > 1:
                taken = np.vstack([taken, point])
        return taken[len(known) :][:_MOST_BEAMS]


def _gain(excess: float, snapshots: float) -> float:
    """The log-likelihood of a beam's power being what it is, over its being the noise's."""
    return snapshots * (excess - math.log1p(excess)) if excess > 0 else 0.0
