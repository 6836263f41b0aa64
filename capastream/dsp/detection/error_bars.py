"""The array's error as the residuals show it, and the covariance of the directions.

An error falls as much along a source's derivatives, where it shifts the source unseen, as in any
other dimension, where it is left in the residual. So the residual's variance beyond the noise is
added to each vector's own, and the covariance is the inverse of the Fisher information.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value, search_threshold
from capastream.dsp.doa.algebra import inverses
from capastream.dsp.doa.cells import LONE_SNAPSHOT, MEAN, SIGNAL
from capastream.dsp.doa.wsf import Fit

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
    left = fit.freedoms.sum() if fit.cells.are_looks else fit.freedoms.max()
    if fit.count > 1 and left < 1:  # The sources leave nothing to measure it by.
        return np.full(
            fit.cells.groups, fit.cells.manifold.array.tolerance**2 / fit.cells.manifold.channels
        )
    cells, own = fit.cells, _own_rows(fit).reshape(fit.weights.shape)
    freedoms, shape = own * fit.freedoms[:, None], (cells.groups, -1)
    statistics = (own * fit.residuals * cells.weights).reshape(shape).sum(axis=1)
    totals = freedoms.reshape(shape).sum(axis=1)
    evident = [
        statistic > critical_value(max(freedom, 0.5), SIGNIFICANCE)
        for statistic, freedom in zip(statistics.tolist(), totals.tolist(), strict=True)
    ]
    if not any(evident):
        return np.zeros(cells.groups)
    squares = (own * fit.weights**2).reshape(shape)
    excess = np.vecdot(squares, (fit.residuals - freedoms * cells.noise).reshape(shape))
    return np.asarray(
        evident * excess.clip(0) / (np.vecdot(squares, freedoms.reshape(shape)) + 1e-300)
    )


def covariances(fit: Fit, errors: np.ndarray, clutter: np.ndarray, snrs: np.ndarray) -> Covariances:
    """`fit` has those `errors` in its weights. `clutter` and `snrs` are over the noise."""
    cells, manifold, (groups, count, terms, axes) = fit.cells, fit.cells.manifold, fit.paths.shape
    size, dimensions = terms * axes, manifold.sky.dimensions
    inverse = inverses(fit.information, 0.0)
    blocks = np.einsum("gmimj->gmij", inverse.reshape(groups, count, size, count, size))
    paths, systematic = blocks.reshape(-1, terms, axes, terms, axes), np.zeros(groups * count)
    if any(errors.tolist()):
        parts = fit.by_source(abs(fit.amplitudes) ** 2 * fit.weights[:, None])
        of_noise = cells.by_group(cells.noise * fit.weights * (cells.kinds != LONE_SNAPSHOT))
        shares = (parts * (1 - of_noise)).sum(axis=(1, 2)) / (parts.sum(axis=(1, 2)) + 1e-300)
        smooth, rivals = _residual_beams(fit, errors)
        systematic = shares * (_error_factors(fit) + smooth)
        factors = 1 - shares + systematic
        paths, systematic = paths * factors[:, None, None, None, None], systematic / factors
        if manifold.array.combiner is not None:  # That error moves a path, but does not bend it.
            repeated = _error_factors(fit, _repeats_in_patterns(fit)) + smooth
            growth = (1 - shares + shares * repeated) / factors
            paths[:, 0, :, 0] *= growth[:, None, None]
            systematic = 1 - (1 - systematic) / growth
        paths[:, 0, :dimensions, 0, :dimensions] += rivals
        if manifold.interference is not None:
            biases = (inverse[0] @ _push_from_nulls(fit, errors[0])).reshape(count, terms, axes)
            paths = paths + biases[:, :, :, None, None] * biases[:, None, None]
    if any(clutter.tolist()):
        before = np.einsum("miaia->m", paths[:, :1, :, :1])
        shifts = _CLUTTER_SHIFT * np.minimum(clutter / snrs, 1) / cells.scales[0]
        beam = np.linalg.inv(manifold.sky.metric)
        paths = paths.copy()
        paths[:, 0, :dimensions, 0, :dimensions] += shifts[:, None, None] ** 2 * beam
        systematic = 1 - (1 - systematic) * before / np.einsum("miaia->m", paths[:, :1, :, :1])
        paths *= (1 + clutter * (clutter < snrs) * (1 - systematic))[:, None, None, None, None]
    return Covariances(paths, systematic * (LONE_SNAPSHOT not in cells.kinds_present))


def _push_from_nulls(fit: Fit, error: float) -> np.ndarray:
    """The score that the array's `error` adds beside a nulled interferer, for each parameter.

    The error is a smaller share of a wave that the null weakens less, so the fit moves away.
    """
    rows = fit.cells.manifold.with_derivatives(fit.positions, fit.cells.bins)
    slopes = 2 * np.vecdot(rows[:, :, :1], rows[:, :, 1:]).real
    pushes = (
        error * fit.freedoms[:, None] * np.vecdot(abs(fit.amplitudes) ** 2, fit.weights[:, None])
    )
    return np.asarray(np.einsum("cm,ci,cma->mia", pushes, fit.problem.basis, slopes).ravel())


def _own_rows(fit: Fit) -> np.ndarray:
    """In each cell, the eigenvector with the most explained power, which shows the error best."""
    cells = fit.cells
    kinds, own = cells.kinds, cells.kinds == SIGNAL
    if cells.kinds_present != {SIGNAL}:
        own |= kinds == LONE_SNAPSHOT
        own = own if own.any() else kinds == MEAN
    explained = (1 - fit.residuals) * cells.powers * own
    return cells.by_group((explained > 0) & (explained == explained.max(axis=1, keepdims=True)))


def _error_factors(fit: Fit, least_repeats: float = 1) -> np.ndarray:
    """(groups,): how much more the error shifts a source than white noise of its variance would."""
    cells, manifold = fit.cells, fit.cells.manifold
    own, sky = _own_rows(fit) * cells.by_group(fit.weights), manifold.sky
    freedoms, rows = cells.by_group(fit.freedoms).mean(axis=1), own.argmax(axis=2)[..., None, None]
    vectors, residuals = (
        np.take_along_axis(cells.by_group(each), rows, 2)[:, :, 0]
        for each in (cells.vectors, fit.residual_vectors)
    )
    # Each node's error, with its gain as the real part and its phase as the imaginary.
    modelled = vectors - residuals
    turns = np.divide(abs(modelled), modelled, out=np.ones_like(modelled), where=modelled != 0)
    relative = residuals * turns * own.max(axis=2)[..., None] ** 0.5
    energies = (abs(relative) ** 2).sum(axis=(1, 2)) + 1e-300
    # An error that is the same in every cell does not average out over them.
    repeats = np.maximum((abs(relative.sum(axis=1)) ** 2).sum(axis=1) / energies, least_repeats)
    looks = np.maximum(np.floor(np.count_nonzero(own, axis=(1, 2)) / repeats), 1)
    # Only errors of phase shift a source, and fitting it has used up degrees of freedom of those.
    of_phase = (relative.imag**2).sum(axis=(1, 2)) / energies
    in_gain = max(manifold.channels - min(fit.count, cells.capacities.max()), 1)
    in_phase = np.maximum(in_gain - (min(2, sky.dimensions) - sky.fixed_elevation) / looks, 1)
    factors = repeats * 2 * freedoms * np.maximum(of_phase / in_phase, 1 / (in_gain + in_phase))
    # The error is known only roughly: Student's t by its series, with Satterthwaite's count.
    z, few = (
        _NORMAL_QUANTILE,
        np.maximum(looks / (of_phase**2 / in_phase + (1 - of_phase) ** 2 / in_gain), 2),
    )
    return np.asarray(
        factors * (1 + (z**2 + 1) / (4 * few) + (5 * z**4 + 16 * z**2 + 3) / (96 * few**2)) ** 2
    )


def _repeats_in_patterns(fit: Fit) -> float:
    """How many looks' worth one error of the nodes shifts a source by, at the most.

    It is 1 for random patterns. Steered beams meet the same error in every look, though their
    residuals, which lie in the other chains, do not show that.
    """
    weights = np.vecdot(abs(fit.amplitudes) ** 2, fit.weights[:, None])
    shifts = fit.cells.manifold.sensitivities(fit.positions, fit.cells.bins)
    shifts *= weights[..., None, None]
    together = (abs(shifts.sum(axis=0)) ** 2).sum(axis=(1, 2))
    return float((together / ((abs(shifts) ** 2).sum(axis=(0, 2, 3)) + 1e-300)).max(initial=1))


def _residual_beams(fit: Fit, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth error, such as multipath, lies in a few beams, and the derivatives may hold as much.

    Returns each group's factor for that, and each source's covariance from the chance that the
    highest of those beams is the direct wave.
    """
    cells, manifold, sky = fit.cells, fit.cells.manifold, fit.cells.manifold.sky
    own, threshold = (
        _own_rows(fit) * cells.by_group(fit.weights),
        search_threshold(sky, 1, SIGNIFICANCE),
    )
    factors, rivals = np.zeros(cells.groups), np.zeros((len(fit.points), *[sky.dimensions] * 2))
    freedoms = cells.by_group(fit.freedoms).mean(axis=1)
    for group in np.flatnonzero((freedoms > threshold) & (errors > 0)).tolist():
        cell, row = np.unravel_index(own[group].argmax(), own[group].shape)
        cell += group * own.shape[1]
        power = manifold.beam_power(fit.residual_vectors[cell, row, None], cells.bins[cell])
        if (excess := power.max() - threshold * fit.residuals[cell, row] / fit.freedoms[cell]) > 0:
            factors[group], sizes = excess / errors[group], abs(fit.amplitudes[cell, :, row]) ** 2
            source = group * fit.count + int(sizes.argmax())
            offset = manifold.grid.peaks(power, 1)[0][:1] - fit.points[source, : sky.dimensions]
            odds = np.exp(-critical_value(1, SIGNIFICANCE) * max(sizes.max() / power.max() - 1, 0))
            rivals[source] = odds / (1 + odds) * np.vdot(offset, offset) * np.eye(sky.dimensions)
    return factors, rivals
