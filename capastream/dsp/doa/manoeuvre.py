"""The manoeuvre term: a free path for a moving source, which a new neighbour must improve on."""

import math

import numpy as np

from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.steering import Manifold

NEAR_BEAMWIDTHS = 2.5
"""Out to the second null, a source's derivatives still overlap another's steering vector."""
# The gain is worked out to first order, and the blur as if the power were steady.
_MARGIN = 1.3
# More overlap than this is no ordinary sidelobe.
_SIDELOBE = 0.25


def are_near(manifold: Manifold, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(first, second): whether each pair is close on the sky, or by way of a grating lobe."""
    close = manifold.separations(first[:, None], second) < NEAR_BEAMWIDTHS
    return close | (overlaps(manifold, first, second) > _SIDELOBE)


def overlaps(manifold: Manifold, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    waves = manifold.steering(first)
    return abs(waves.conj() @ (waves if second is first else manifold.steering(second)).T) ** 2


def manoeuvre_gain(fit: SubspaceFit, spiked: SpikedModel, point: np.ndarray) -> float:
    """How far free paths for the sources near `point` would lower the cost of a moving `fit`."""
    if not fit.weighted_subspace.moving:
        return 0.0
    if not (near := np.flatnonzero(are_near(fit.manifold, fit.points, point[None])).tolist()):
        return 0.0
    return _MARGIN * (_unseen(fit, spiked) + sum(_free_path(fit, source) for source in near))


def are_simultaneous(fit: SubspaceFit, spiked: SpikedModel, limit: float) -> bool:
    """Whether the sources of a moving `fit` are too many at once for fewer to take their paths.

    In each sub-window, fewer waves must leave its eigenvalues beyond their own number unexplained.
    """
    data, count = fit.weighted_subspace, len(fit.points)
    if not data.moving or count > len(data.vectors):
        return False
    least_cost = np.linalg.eigvalsh(data.covariances)[:, : len(data.vectors) - count + 1].sum()
    return bool(least_cost > _MARGIN * (fit.cost + limit + _unseen(fit, spiked)))


def may_blur(fit: SubspaceFit) -> np.ndarray:
    """Whether each pair comes so close that it may be one source that moves within a sub-window."""
    separations = fit.manifold.separations(fit.paths[:, :, None], fit.paths[:, None])
    return np.asarray(separations.min(axis=0) < 1)


def _unseen(fit: SubspaceFit, spiked: SpikedModel) -> float:
    """Motion also leaves power in eigenvectors that stay under the noise, and were not kept."""
    return math.sqrt(fit.manifold.nodes * spiked.subspace.snapshots)


def _free_path(fit: SubspaceFit, source: int) -> float:
    """What a free position in each sub-window would explain, and the blur within them."""
    dimensions = fit.points.shape[1]
    own = slice(source * dimensions, (source + 1) * dimensions)
    information, scores = fit.subwindow_equations
    information = information[:, own, own] + np.diag(fit.manifold.beamwidths**-2)
    shifts = np.linalg.solve(information, scores[:, own, None])[..., 0]
    # Between a source's pulses its shifts are noise, and say nothing of its travel during them.
    sizes = np.pad(information.trace(0, 1, 2), 1, "edge")
    trust = np.sqrt(np.minimum(np.minimum(sizes[:-2], sizes[2:]) / sizes[1:-1], 1))
    travel = np.gradient(fit.paths[:, source], axis=0) + trust[:, None] * np.gradient(
        shifts, axis=0
    )
    blur = np.einsum("si,sij,sj->", travel, information, travel) / 12
    return float((shifts * scores[:, own]).sum() + blur) / 2
