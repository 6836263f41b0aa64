"""Other directions that fit as well: grating lobes, and the far end of a line."""

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.near_field import NearFieldManifold

MAX_ALIASES = 16
# Between the grid's points, a lobe shows at least this share of its height.
_GRID_LOSS = 0.85
_OTHER_LOBE_BEAMWIDTHS = 0.5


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


def _rivals(fit: SubspaceFit, test: SourceTest, source: int) -> list[SubspaceFit]:
    """`fit`, and those with `source` in another lobe that the test cannot rule out."""
    manifold, limit = fit.manifold, chance_limit(1, DOUBT)
    far = manifold.base if isinstance(manifold, NearFieldManifold) else manifold
    wave = far.steering(fit.points[source, None, : manifold.sky.dimensions])
    lobes, heights = manifold.grid.peaks(manifold.beam_power(wave), MAX_ALIASES + 1)
    strength = max(fit.own_shares[source] @ (1 / test.observed_variances(fit)), 1e-9)
    rivals = [fit]

    def is_new(point: np.ndarray) -> bool:
        taken = np.vstack([fit.points, *(rival.points[source] for rival in rivals)])
        return bool(manifold.separations(taken, point).min() > _OTHER_LOBE_BEAMWIDTHS)

    if strength > limit:
        for lobe in filter(is_new, lobes[heights > _GRID_LOSS * (1 - limit / strength)]):
            points = fit.points.copy()
            points[source, : len(lobe)] = lobe
            rival = SubspaceFit(
                fit.weighted_subspace, manifold.confine(points), fit.rates
            ).refined()
            if is_new(rival.points[source]) and test.gain(rival.leftovers, fit) < limit:
                rivals.append(rival)
    return rivals
