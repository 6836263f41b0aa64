"""The spread term: one source of some width, in place of the points that were fitted across it.

Points within a beamwidth of each other explain a continuous source as well as they would true
points. But its eigenvalues fall steadily into the noise, where those of true points stop short.
"""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from capastream.dsp.doa.order_selection import Selection

# Two points are a spread along one line, and cannot be told from a pair.
_FEWEST = 3
# The nodes of a quadrature lie within so many of its weight's deviations.
_FARTHEST = 3.5
# A sunflower of points with unit covariance stands for a disc, which has the least tail.
_TURNS = np.arange(40) * math.pi * (3 - math.sqrt(5))
_DISC = np.sqrt(np.arange(0.5, 40) / 10)[:, None] * np.column_stack(
    [np.cos(_TURNS), np.sin(_TURNS)]
)


def spread_groups(selection: Selection) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
    """Each spread source's members in the fit, with its centre and its covariance on the sky."""
    fit, spiked, count = selection.fit, selection.spiked, selection.significant
    points = fit.points[:count, : fit.manifold.sky.dimensions]
    if count < _FEWEST:
        return []
    linked = fit.manifold.separations(points[:, None], points) < 1
    if linked.sum(axis=1).max() < _FEWEST:
        return []
    labels, groups = connected_components(linked)[1], []
    amplitudes = fit.amplitudes.mean(axis=0)[:count] * np.sqrt(spiked.snrs)
    for label in np.flatnonzero(np.bincount(labels) >= _FEWEST):
        members = np.flatnonzero(labels == label)
        centre, covariance = _moments(points[members], amplitudes[members])
        if _is_continuous(selection, members, amplitudes[members], centre, covariance):
            groups.append((members.tolist(), centre, covariance))
    return groups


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
    fit, spiked = selection.fit, selection.spiked
    sky, subspace = fit.manifold.sky, spiked.subspace
    width = math.sqrt(np.trace(sky.metric @ covariance))
    if fit.manifold.separations(fit.points[members], centre).max() > _FARTHEST * width:
        return False
    waves = fit.manifold.steering(fit.points[members])
    seen = np.linalg.svd(amplitudes.T @ waves, compute_uv=False) ** 2
    hidden = max(subspace.threshold / subspace.noise - 1, (fit.leftovers * spiked.snrs).max())
    variances, axes = np.linalg.eigh(covariance)
    axes = (axes * np.sqrt(np.maximum(variances, 0))).T[::-1][:2]
    rays = np.tile(fit.points[members[0]], (len(_DISC), 1))
    rays[:, : sky.dimensions] = centre + _DISC[:, : len(axes)] @ axes
    powers = np.linalg.svd(fit.manifold.steering(rays), compute_uv=False) ** 2
    following = powers[np.sum(seen > hidden / 2) :][:1].sum() * seen.sum() / len(rays)
    return bool(following < 2 * hidden)
