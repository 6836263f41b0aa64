"""The last step behind a combiner: stochastic maximum likelihood, for stationary sources.

WSF gives the sources new amplitudes in each look. If their covariance P is the same in all, then
how much each pattern receives is information too: most of it, for beams that scan the sky. Fisher
scoring on R = A P Aᴴ + σ²I adds that. The result is kept unless a χ² test rejects a constant P, or
Hausman's test finds the two estimates too far apart.
"""

from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.doa.wsf import Fit, horizon_prior
from capastream.dsp.fisher import (
    covariance_derivatives,
    hermitian_from,
    scaled_inverse,
    without_nuisance,
)

# The work grows as the sixth power of their number.
_MOST_SOURCES = 8
_LINEAR_STEPS, _MAX_STEPS = 2, 8
_SETTLED = 0.05


class _Scoring(NamedTuple):
    information: np.ndarray
    scores: np.ndarray
    nonstationarity: float
    """χ², with the square of the number of sources for each look's degrees of freedom."""


def with_constant_powers(fit: Fit, covariances: np.ndarray, counts: np.ndarray) -> Fit:
    """`covariances` are the looks', over the noise, from so many `counts` of snapshots."""
    manifold, count = fit.cells.manifold, fit.count
    if fit.cells.times is not None or len(counts) < 2 or count > _MOST_SOURCES:
        return fit
    points, size, noise = fit.points.copy(), fit.points.size, 1.0
    gains = manifold.gains(points, fit.cells.bins).sum(axis=1) @ counts
    snrs = np.eye(count, dtype=complex) * (covariances.trace(0, 1, 2).real @ counts / gains)
    for step in range(_MAX_STEPS):
        information, scores, nonstationarity = _scored(
            fit, points, snrs, covariances / noise, counts
        )
        pulls, precision = horizon_prior(manifold.sky, points)
        information[:size, :size] += np.eye(size)
        curvature = information.copy()
        curvature[:size, :size] += precision
        scores[:size] -= pulls.ravel()
        # R is linear in P and σ², which are far from their values at first.
        free = slice(size if step < _LINEAR_STEPS else 0, None)
        changes = np.zeros(len(scores))
        changes[free] = scaled_inverse(curvature[free, free]) @ scores[free]
        points += changes[:size].reshape(points.shape)
        factor = max(1 + changes[-1], 0.01)
        values, axes = np.linalg.eigh(snrs + hermitian_from(changes[size:-1].reshape(count, -1)))
        snrs, noise = axes * np.maximum(values, 0) @ axes.conj().T / factor, noise * factor
        information = without_nuisance(information, size)
        if step >= _LINEAR_STEPS and changes[:size] @ information @ changes[:size] < _SETTLED:
            break
    else:
        return fit
    shift, freedom = (points - fit.points).ravel(), (len(counts) - 1) * count**2
    if nonstationarity > 2 * critical_value(freedom / 2, SIGNIFICANCE):
        return fit
    if shift @ fit.information[0] @ shift > 2 * critical_value(size / 2, SIGNIFICANCE):
        return fit
    refined = fit.moved(points.reshape(fit.paths.shape))
    refined.information = information[None]
    return refined


def _scored(
    fit: Fit, points: np.ndarray, snrs: np.ndarray, covariances: np.ndarray, counts: np.ndarray
) -> _Scoring:
    """Within the span of the waves and their derivatives, since all the rest shows only σ²."""
    manifold, bins = fit.cells.manifold, fit.cells.bins
    assert manifold.transforms is not None
    rows = manifold.unscaled_derivatives(points[None].repeat(len(bins), axis=0), bins)
    # Chains that repeat each other leave a dimension empty, which says nothing of the noise.
    empty = ~manifold.transforms[bins].any(axis=2)
    covariances = covariances + empty[..., None] * np.eye(empty.shape[1])
    span = np.linalg.qr(rows.swapaxes(1, 2).reshape(len(bins), -1, rows.shape[3]).mT)[0]
    rows, inside = rows @ span.conj()[:, None], span.conj().mT @ covariances @ span
    changes, root = covariance_derivatives(rows[:, :, 0], rows[:, :, 1:], snrs)
    errors = root @ inside @ root.conj().mT - np.eye(inside.shape[1])
    weighted = changes.conj() * counts[:, None, None]
    information = (weighted @ changes.mT).real.sum(axis=0)
    scores = (weighted @ errors.reshape(len(bins), -1, 1)).real.sum(axis=0)[:, 0]
    outside = covariances.shape[1] - inside.shape[1]
    information[-1, -1] += counts.sum() * outside
    scores[-1] += counts @ (covariances.trace(0, 1, 2) - inside.trace(0, 1, 2) - outside).real
    waves = np.linalg.qr(root @ rows[:, :, 0].mT)[0]
    nonstationarity = counts @ (abs(waves.conj().mT @ errors @ waves) ** 2).sum(axis=(1, 2))
    return _Scoring(information, scores, float(nonstationarity))
