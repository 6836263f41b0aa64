"""The spread term: one source of some width, in place of the points that were fitted across it.

Points within a beamwidth of each other explain a continuous source as well as they would true
points. But its eigenvalues fall steadily into the noise, where those of true points stop short.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from capastream.arrays.sky import Sky
from capastream.dsp.doa.order_selection import Selection

# Two points are a spread along one line, and cannot be told from a pair.
FEWEST_POINTS = 3
# The nodes of a quadrature lie within so many of its weight's deviations.
_FARTHEST = 3.5
# Where there are too few points to fill a ridge, they lie up to this far apart.
_CLUTTER_LINK_BEAMWIDTHS = 1.6
# A ridge's eigenvalues end by falling up to this much from one to the next.
_TAIL = 10
_STANDS_OUT = 10
# The mean square of a patch that covers half of the disc of direction cosines.
_HALF_THE_SKY = 0.25
# An eigenvalue near the edge, or a spread's shape, is known only to this factor.
_MARGIN = 2
# A sunflower of points with unit covariance stands for a disc, which has the least tail.
_TURNS = np.arange(40) * math.pi * (3 - math.sqrt(5))
_DISC = np.sqrt(np.arange(0.5, 40) / 10)[:, None] * np.column_stack(
    [np.cos(_TURNS), np.sin(_TURNS)]
)


class Spread(NamedTuple):
    members: list[int]
    """The fit's sources that it takes the place of."""
    centre: np.ndarray
    covariance: np.ndarray
    snr: float


def clutter(selection: Selection) -> list[int]:
    """The sources that lie along a ridge, or over a patch too wide to be one source."""
    found: list[int] = []
    for members, amplitudes in _chains(selection, _CLUTTER_LINK_BEAMWIDTHS, FEWEST_POINTS + 1):
        sky, points = selection.fit.manifold.sky, selection.fit.points[members]
        powers = _eigenvalues(selection, members, amplitudes)
        covariance = _moments(points[:, : sky.dimensions], amplitudes)[1]
        wide = _width(sky, covariance) > 1 or covariance.trace() > _HALF_THE_SKY
        if wide and powers[-1] < _TAIL * _hidden(selection):
            # A source in front of the clutter stands out from it, and not by cancelling another.
            own = np.vecdot(amplitudes, amplitudes).real
            alone = (selection.fit.own_shares @ selection.spiked.snrs)[members]
            stands_out = (own >= _STANDS_OUT * np.median(own)) & (alone >= np.median(own))
            found += members[~stands_out].tolist()
    return found


def spreads(selection: Selection, left_out: list[int]) -> list[Spread]:
    found = []
    for members, amplitudes in _chains(selection, 1, FEWEST_POINTS, left_out):
        points = selection.fit.points[members, : selection.fit.manifold.sky.dimensions]
        centre, covariance = _moments(points, amplitudes)
        if _is_continuous(selection, members, amplitudes, centre, covariance):
            snr = float(_eigenvalues(selection, members, amplitudes).sum())
            found.append(Spread(members.tolist(), centre, covariance, snr))
    return found


def _chains(
    selection: Selection, link: float, fewest: int, left_out: Sequence[int] = ()
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group of sources that a `link` of so many beamwidths joins, and their amplitudes."""
    fit, sources = selection.fit, np.delete(np.arange(selection.significant), list(left_out))
    if len(sources) < fewest:
        return
    linked = fit.manifold.separations(fit.points[sources, None], fit.points[sources]) < link
    if linked.sum(axis=1).max() < FEWEST_POINTS:
        return
    labels = scipy.sparse.csgraph.connected_components(linked)[1]
    amplitudes = fit.amplitudes.mean(axis=0) * np.sqrt(selection.spiked.snrs)
    for label in np.flatnonzero(np.bincount(labels) >= fewest):
        yield sources[labels == label], amplitudes[sources[labels == label]]


def _width(sky: Sky, covariance: np.ndarray) -> float:
    """The rms, in beamwidths."""
    return math.sqrt(np.trace(sky.metric @ covariance))


def _eigenvalues(selection: Selection, members: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    waves = selection.fit.manifold.steering(selection.fit.points[members])
    return np.linalg.svd(amplitudes.T @ waves, compute_uv=False)[: len(members)] ** 2


def _hidden(selection: Selection) -> float:
    """The most that an eigenvalue which the fit has not explained can be over the noise."""
    spiked = selection.spiked
    edge = spiked.subspace.threshold / spiked.subspace.noise - 1
    return float(max(edge, (selection.fit.leftovers * spiked.snrs).max()))


def _moments(points: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the field and its slope at the array's centre, which holds for correlated points too."""
    field = amplitudes.sum(axis=0)
    power = max(np.vdot(field, field).real, 1e-300)
    centre = (points.T @ amplitudes @ field.conj()).real / power
    slopes = (points - centre).T @ amplitudes
    return centre, (slopes @ slopes.conj().T).real / power


def _is_continuous(
    selection: Selection,
    members: np.ndarray,
    amplitudes: np.ndarray,
    centre: np.ndarray,
    covariance: np.ndarray,
) -> bool:
    fit, sky = selection.fit, selection.fit.manifold.sky
    farthest = fit.manifold.separations(fit.points[members], centre).max()
    if farthest > _FARTHEST * _width(sky, covariance):
        return False
    seen, hidden = _eigenvalues(selection, members, amplitudes), _hidden(selection)
    variances, axes = np.linalg.eigh(covariance)
    axes = (axes * np.sqrt(np.maximum(variances, 0))).T[::-1][:2]
    rays = np.tile(fit.points[members[0]], (len(_DISC), 1))
    rays[:, : sky.dimensions] = centre + _DISC[:, : len(axes)] @ axes
    powers = np.linalg.svd(fit.manifold.steering(rays), compute_uv=False) ** 2
    following = powers[np.sum(seen > hidden / _MARGIN) :][:1].sum() * seen.sum() / len(rays)
    return bool(following < _MARGIN * hidden)
