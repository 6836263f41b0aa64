"""Misfits that a source leaves around itself, which a second source must not be fitted to."""

import math

import numpy as np

from capastream.dsp.doa.spiked_model import Spikes
from capastream.dsp.doa.subspace_fitting import Fit

NEAR_BEAMS = 2.5


def excuse(fit: Fit, spikes: Spikes, point: np.ndarray) -> float:
    """The cost that sources near `point` leave just by being at close range, or by moving."""
    near = np.flatnonzero(fit.evidence.manifold.sky.beams(fit.points - point) < NEAR_BEAMS).tolist()
    total = 0.0
    # Too few nodes cannot tell a curved wavefront from another source, nor see one.
    if spikes.nodes >= 4 * len(fit.points) + 8:
        total += sum(_defocus(fit, source) for source in near)
    if fit.evidence.moving and near:
        # Motion also leaves power in eigenvectors that stay under the noise, and were not kept.
        total += math.sqrt(spikes.nodes * spikes.subspace.snapshots)
        total += sum(_swerve(fit, source) for source in near)
    return total


def _defocus(fit: Fit, source: int) -> float:
    """What a curved wavefront would explain: a phase that grows with the squared offset."""
    manifold = fit.evidence.manifold
    phases, shares = manifold.sky.phases, manifold.taper**2
    offsets = (phases**2).sum(axis=0) - (fit.points[source] @ phases) ** 2
    offsets -= offsets @ shares
    bends = 1j * offsets * manifold.steering(fit.paths[:, source])
    weighted = (fit.amplitudes[:, source, None] @ fit.evidence.covariances).conj()
    score = np.vdot(bends, weighted @ fit.residuals).real
    power = (weighted[:, 0] * fit.amplitudes[:, source]).real.sum()
    return float(score**2 / max(power * (offsets**2 @ shares), 1e-30))


def _swerve(fit: Fit, source: int) -> float:
    """What a free position in each slice would explain, and the blur inside the slices."""
    sky = fit.evidence.manifold.sky
    own = slice(source * sky.rank, (source + 1) * sky.rank)
    information, scores = fit.slice_equations
    information = information[:, own, own] + np.diag(sky.beamwidths**-2)
    shifts = np.linalg.solve(information, scores[:, own, None])[..., 0]
    travel = np.gradient(fit.paths[:, source] + shifts, axis=0)
    blur = np.einsum("si,sij,sj->", travel, information, travel) / 12
    return float((shifts * scores[:, own]).sum() + blur) / 2
