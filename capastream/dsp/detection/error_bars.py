"""The array's error as the residuals show it, and the covariance of the directions.

An error falls as much along a source's derivatives, where it shifts the source unseen, as in any
other dimension, where it is left in the residual. So the residual's variance beyond the noise is
added to each vector's own, and the covariance is the inverse of the Fisher information.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value, search_threshold
from capastream.dsp.doa.cells import LONE_SNAPSHOT, MEAN, SIGNAL
from capastream.dsp.doa.wsf import Fit

# Only errors of phase shift a source. They are taken to be this share of the array's error.
_PHASE_SHARE = 0.75
# Clutter as strong as a source shifts it by about this much, in beamwidths.
_CLUTTER_SHIFT = 0.2
_NORMAL_QUANTILE = NormalDist().inv_cdf(0.975)


class Covariances(NamedTuple):
    paths: np.ndarray
    """(sources, path terms, coordinates, path terms, coordinates)"""
    systematic: np.ndarray
    """(sources,): the share of that which does not average out over windows."""


def array_errors(fit: Fit) -> np.ndarray:
    """(groups,): the variance in each dimension beyond the noise, or zero if a χ² test accepts."""
    cells, counted = fit.cells, _own_rows(fit)
    residuals, noise = cells.by_group(fit.residuals), cells.by_group(cells.noise)
    freedoms = counted * cells.by_group(fit.freedoms)[..., None]
    limits = [critical_value(max(n, 0.5), SIGNIFICANCE) for n in freedoms.sum(axis=(1, 2)).tolist()]
    evident, errors = (
        (counted * residuals / noise).sum(axis=(1, 2)) > limits,
        np.zeros(cells.groups),
    )
    for _ in range(3 if evident.any() else 0):  # Each vector counts by its own precision.
        weights = counted / (noise + errors[:, None, None]) ** 2
        excess = (weights * (residuals - freedoms * noise)).sum(axis=(1, 2))
        errors = np.maximum(excess, 0) / ((weights * freedoms).sum(axis=(1, 2)) + 1e-300) * evident
    return errors


def covariances(fit: Fit, errors: np.ndarray, clutter: np.ndarray) -> Covariances:
    """`fit` has those `errors` in its weights. `clutter` is over each source's own power."""
    cells, manifold, (groups, count, terms, axes) = fit.cells, fit.cells.manifold, fit.paths.shape
    size = terms * axes
    inverse = np.linalg.inv(fit.information * (1 + 1e-13 * np.eye(count * size)))
    blocks = np.einsum("gmimj->gmij", inverse.reshape(groups, count, size, count, size))
    paths, systematic = blocks.reshape(-1, terms, axes, terms, axes), np.zeros(groups * count)
    if errors.any():
        parts = fit.by_source(abs(fit.amplitudes) ** 2 * fit.weights[:, None])
        of_noise = cells.by_group(cells.noise * fit.weights * (cells.kinds != LONE_SNAPSHOT))
        shares = (parts * (1 - of_noise)).sum(axis=(1, 2)) / (parts.sum(axis=(1, 2)) + 1e-300)
        systematic = shares * _error_factors(fit, errors)
        factors = 1 - shares + systematic
        paths, systematic = paths * factors[:, None, None, None, None], systematic / factors
    if clutter.any():
        dimensions, before = manifold.sky.dimensions, np.einsum("miaia->m", paths[:, :1, :, :1])
        shifts = (_CLUTTER_SHIFT * clutter / cells.scales[0])[:, None, None] ** 2
        paths = paths.copy()
        paths[:, 0, :dimensions, 0, :dimensions] += shifts * np.linalg.inv(manifold.sky.metric)
        systematic = 1 - (1 - systematic) * before / np.einsum("miaia->m", paths[:, :1, :, :1])
    return Covariances(paths, systematic * (cells.kinds.max() != LONE_SNAPSHOT))


def _own_rows(fit: Fit) -> np.ndarray:
    """The vectors that the sources mostly explain, or else each cell's strongest."""
    kinds, residuals = fit.cells.by_group(fit.cells.kinds), fit.cells.by_group(fit.residuals)
    signal = (kinds == SIGNAL) | (kinds == LONE_SNAPSHOT)
    own = (signal | (kinds == MEAN)) & (residuals < 0.5)
    own[:, :, 0] |= signal[:, :, 0] & ~own.any(axis=(1, 2))[:, None]
    return np.asarray(own)


def _error_factors(fit: Fit, errors: np.ndarray) -> np.ndarray:
    """(groups,): how much more the error shifts a source than white noise of its variance would."""
    cells, manifold = fit.cells, fit.cells.manifold
    own = _own_rows(fit) * cells.by_group(fit.weights)
    freedoms = cells.by_group(fit.freedoms).mean(axis=1)
    # Fitting the directions has used up degrees of freedom from the phases alone.
    angles = manifold.channels - np.minimum(fit.count, cells.capacities.max()) - freedoms
    factors = (
        2 * _PHASE_SHARE * freedoms / np.maximum(freedoms + angles * (1 - 2 * _PHASE_SHARE), 0.25)
    )
    looks = np.maximum((own > 0).sum(axis=(1, 2)), 1.0)
    if cells.groups == 1 and len(cells.bins) > 1:
        # An error that is the same in every cell does not average out over them.
        residuals = fit.residual_vectors[:, 0]
        model = cells.vectors[:, 0] - residuals
        relative = residuals * model.conj() / np.maximum(abs(model), 1e-150) * own[0, :, :1] ** 0.5
        repeats = np.linalg.norm(relative.sum(axis=0)) ** 2 / (
            np.linalg.norm(relative) ** 2 + 1e-300
        )
        factors, looks = factors * max(repeats, 1), np.maximum(looks / max(repeats, 1), 1)
    # With few degrees of freedom, the error is known only roughly: Student's t, by its series.
    z, few = _NORMAL_QUANTILE, np.maximum(2 * freedoms * looks, 2)
    factors *= (1 + (z**2 + 1) / (4 * few) + (5 * z**4 + 16 * z**2 + 3) / (96 * few**2)) ** 2
    # A smooth error, such as multipath, lies in a few beams. The derivatives may hold as much.
    threshold = search_threshold(manifold.sky, 1, SIGNIFICANCE)
    for group in np.flatnonzero((freedoms > threshold) & (errors > 0)).tolist():
        cell, row = np.unravel_index(own[group].argmax(), own[group].shape)
        cell += group * own.shape[1]
        peak = manifold.beam_power(fit.residual_vectors[cell, row, None], cells.bins[cell]).max()
        white = fit.residuals[cell, row] / fit.freedoms[cell]
        factors[group] += max(peak - threshold * white, 0) / errors[group]
    return np.asarray(factors)
