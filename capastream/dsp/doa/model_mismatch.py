"""Model mismatch: misfits that one source leaves, which a second must not be fitted to."""

import math

import numpy as np

from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit

NEAR_BEAMWIDTHS = 2.5


def mismatch_allowance(fit: SubspaceFit, spiked: SpikedModel, point: np.ndarray) -> float:
    """The cost that sources near `point` leave just by being at close range, or by moving."""
    near = np.flatnonzero(
        fit.weighted_subspace.manifold.sky.in_beamwidths(fit.points - point) < NEAR_BEAMWIDTHS
    ).tolist()
    total = 0.0
    # Too few nodes cannot tell a curved wavefront from another source, nor see one.
    if spiked.nodes >= 4 * len(fit.points) + 8:
        total += sum(_curvature(fit, source) for source in near)
    if fit.weighted_subspace.moving and near:
        # Motion also leaves power in eigenvectors that stay under the noise, and were not kept.
        total += math.sqrt(spiked.nodes * spiked.subspace.snapshots)
        total += sum(_manoeuvre(fit, source) for source in near)
    return total


def _curvature(fit: SubspaceFit, source: int) -> float:
    """What a curved wavefront would explain: a phase that grows with the squared offset."""
    manifold = fit.weighted_subspace.manifold
    bends, energy = manifold.curvature(fit.points[source], fit.paths[:, source])
    weighted = (fit.amplitudes[:, source, None] @ fit.weighted_subspace.covariances).conj()
    score = np.vdot(bends, weighted @ fit.residuals).real
    power = (weighted[:, 0] * fit.amplitudes[:, source]).real.sum()
    return float(score**2 / max(power * energy, 1e-30))


def _manoeuvre(fit: SubspaceFit, source: int) -> float:
    """What a free position in each sub-window would explain, and the blur within them."""
    sky = fit.weighted_subspace.manifold.sky
    own = slice(source * sky.dimensions, (source + 1) * sky.dimensions)
    information, scores = fit.subwindow_equations
    information = information[:, own, own] + np.diag(sky.beamwidths**-2)
    shifts = np.linalg.solve(information, scores[:, own, None])[..., 0]
    travel = np.gradient(fit.paths[:, source] + shifts, axis=0)
    blur = np.einsum("si,sij,sj->", travel, information, travel) / 12
    return float((shifts * scores[:, own]).sum() + blur) / 2
