"""Other directions that fit as well: grating lobes, and the far end of a line."""

from functools import lru_cache

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.peak_refinement import refine_peaks
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.near_field import far_field
from capastream.dsp.manifold.steering import Manifold

MAX_ALIASES = 16
# Between the grid's points, a lobe shows at least this share of its height.
GRID_LOSS = 0.8
_CELLS_PER_BEAM = 8
OTHER_LOBE_BEAMWIDTHS = 0.5


def with_aliases(fit: SubspaceFit, test: SourceTest) -> tuple[SubspaceFit, list[np.ndarray]]:
    """`fit` with each source in its likeliest lobe, and the points of each one's other lobes."""
    aliases = []
    for source in range(len(fit.points)):
        rivals = _rivals(fit, test, source)
        if len(rivals) > 1:
            # Of lobes that are level, to within a factor e in likelihood, broadside's comes first.
            least = min(rival.cost for rival in rivals) + 1
            rivals.sort(
                key=lambda each: (max(each.cost, least), np.linalg.norm(each.points[source]))
            )
            fit = rivals[0]
        points = np.array([rival.points[source, : fit.manifold.sky.dimensions] for rival in rivals])
        aliases.append(points[1:])
    return fit, aliases


def aliases_of(fit: SubspaceFit, test: SourceTest) -> list[np.ndarray]:
    """The points of each source's other lobes, with the sources left where they are."""
    return [
        np.array([rival.points[source] for rival in _rivals(fit, test, source)])[1:]
        for source in range(len(fit.points))
    ]


def lattice_aliases(manifold: Manifold, point: np.ndarray) -> np.ndarray:
    """The points whose wave is that of `point` to within the array's tolerance."""
    lobes, heights = _lobes(manifold, tuple(np.rint(point / _cell(manifold)).tolist()))
    if not len(lobes := lobes[heights > GRID_LOSS]):
        return lobes
    wave = manifold.steering(point[None])
    lobes = manifold.confine(refine_peaks(manifold, wave, lobes)[0])
    overlaps = abs(manifold.steering(lobes).conj() @ wave[0]) ** 2
    return lobes[overlaps > 1 - max(manifold.array.tolerance**2, 1e-6)]


def _cell(manifold: Manifold) -> np.ndarray:
    return np.minimum(manifold.beamwidths, 1) / _CELLS_PER_BEAM


@lru_cache(maxsize=256)
def _lobes(manifold: Manifold, cell: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The highest other lobes of a source in this cell, which hardly change across it."""
    point = np.array(cell) * _cell(manifold)
    power = manifold.beam_power(manifold.steering(point[None]))
    lobes, heights = manifold.grid.peaks(power, MAX_ALIASES + 1)
    other = manifold.separations(lobes, point) > OTHER_LOBE_BEAMWIDTHS
    return lobes[other], heights[other]


def _rivals(fit: SubspaceFit, test: SourceTest, source: int) -> list[SubspaceFit]:
    """`fit`, and those with `source` in another lobe that the test cannot rule out."""
    manifold, limit = fit.manifold, chance_limit(1, DOUBT)
    far = far_field(manifold)
    cell = np.rint(fit.points[source, : far.sky.dimensions] / _cell(far))
    lobes, heights = _lobes(far, tuple(cell.tolist()))
    strength = float(fit.own_shares[source] @ (1 / test.observed_variances(fit)))
    rivals = [fit]

    def is_new(point: np.ndarray) -> bool:
        taken = np.vstack([fit.points, *(rival.points[source] for rival in rivals)])
        return bool(manifold.separations(taken, point).min() > OTHER_LOBE_BEAMWIDTHS)

    if strength > limit and heights.max(initial=0) > GRID_LOSS * (1 - limit / strength):
        for lobe in filter(is_new, lobes[heights > GRID_LOSS * (1 - limit / strength)]):
            points = fit.points.copy()
            points[source, : len(lobe)] = lobe
            rival = SubspaceFit(
                fit.weighted_subspace, manifold.confine(points), fit.rates
            ).refined()
            if is_new(rival.points[source]) and test.gain(rival.leftovers, fit) < limit:
                rivals.append(rival)
    return rivals
