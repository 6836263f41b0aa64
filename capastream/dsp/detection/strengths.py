"""Each fitted source's power, and how that is spread over time and frequency."""

from typing import NamedTuple

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.doa.cells import LONE_SNAPSHOT
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.subspace.subspace import Subspace


class Strengths(NamedTuple):
    powers: np.ndarray
    """(sources, sub-windows), over the noise."""
    snrs: np.ndarray
    qualities: np.ndarray
    """The share of each one's signal that its wave explains."""
    signals: list[tuple[float, float] | None]
    """Each one's frequency and bandwidth."""


def strengths(fit: Fit, subspace: Subspace) -> Strengths:
    cells, band, count = fit.cells, subspace.band, fit.cells.groups * fit.count
    without, times = np.ascontiguousarray(fit.residuals_without), cells.activity.shape[1]
    covariances = cells.activity
    if band is not None:
        covariances = np.concatenate([covariances, cells.moments], axis=1)
    own, qualities = np.empty((*without.shape[:2], covariances.shape[1])), np.empty(count)
    _own_powers(
        *(without, fit.residuals, fit.amplitudes, fit.weights, fit.freedoms),
        *(cells.noise, cells.powers, np.ascontiguousarray(covariances)),
        *(critical_value(1, SIGNIFICANCE / without[0].size), own, qualities),
    )
    powers, totals = np.maximum(own[..., :times], 1e-12), cells.by_group(cells.powers)
    # Two sources in one place can take huge opposite amplitudes.
    in_cells = np.minimum(powers.sum(axis=2), 2 * totals.sum(axis=2) + 1e-12)
    if LONE_SNAPSHOT in cells.kinds_present:  # Its noise is whatever the fit leaves of it.
        noise = cells.by_group(cells.powers[:, 0] * fit.residuals[:, 0] / fit.freedoms)
        in_cells = in_cells / np.maximum(noise, 1)
    if subspace.looks is not None:
        portions = subspace.looks.portions[cells.bins]
        powers, in_cells = powers * portions[:, None], in_cells * portions
    in_time = powers.reshape(count, -1, len(subspace.counts)).sum(axis=1)
    if band is None:
        return Strengths(in_time, in_cells.sum(axis=1), qualities, [None] * count)
    bins = cells.by_group(cells.bins)
    energies = in_cells * band.widths[bins]
    shares = energies * subspace.noise[bins]
    shares /= shares.sum(axis=1, keepdims=True)
    offsets, squares = own[..., times:].transpose(2, 0, 1) / powers.sum(axis=2)
    frequencies = np.vecdot(shares, centres := band.frequencies[bins] + offsets)
    variances = np.vecdot(shares, squares - offsets**2 + (centres - frequencies[:, None]) ** 2)
    # The width of a flat spectrum with the same spread.
    widths = np.maximum(np.sqrt(12 * np.maximum(variances, 0)), band.spacing)
    snrs = np.maximum(energies.sum(axis=1) / widths, 1e-6)
    signals = list(zip(frequencies.tolist(), widths.tolist(), strict=True))
    return Strengths(in_time * (snrs / in_time.sum(axis=1))[:, None], snrs, qualities, [*signals])


@compiled(
    *("float64:3", "float64:2", "complex128:3", "float64:2", "float64:1"),
    *("float64:2", "float64:2", "complex128:4", "float64", "out float64:3", "out float64:1"),
    brief=True,
    ordered=True,
)
def _own_powers(
    without: np.ndarray,
    residuals: np.ndarray,
    amplitudes: np.ndarray,
    weights: np.ndarray,
    freedoms: np.ndarray,
    noise: np.ndarray,
    powers: np.ndarray,
    covariances: np.ndarray,
    critical: float,
    own: np.ndarray,
    qualities: np.ndarray,
) -> None:
    """Each source's `own` part of each cell's `covariances` of the rows, and its quality."""
    (sources, cells, rows), count = without.shape, amplitudes.shape[1]
    counted = np.empty(rows, np.complex128)
    for source in range(sources):
        first, highest, total, missed = source // count * cells, 0.0, 1e-300, 0.0
        for at in range(cells * rows):
            c, k = at // rows, at % rows
            share = max(without[source, c, k] - residuals[first + c, k], 1e-30)
            highest = max(highest, share * weights[first + c, k])
        for c in range(cells):
            cell = first + c
            for k in range(rows):
                share, counted[k] = max(without[source, c, k] - residuals[cell, k], 1e-30), 0j
                # Where noise or the array's error is all that it has of a vector, it has none.
                if share * weights[cell, k] >= min(critical, highest):
                    counted[k] = amplitudes[cell, source % count, k]
                    expected = min(freedoms[cell] * noise[cell, k], 0.9)
                    unexplained = max(residuals[cell, k] - expected, 0.0) / (1 - expected)
                    total += share * powers[cell, k]
                    missed += share * powers[cell, k] * unexplained
            for s in range(covariances.shape[1]):
                power = 0.0
                for at in range(rows * rows):
                    j, k = at // rows, at % rows
                    power += (counted[j] * covariances[cell, s, j, k] * counted[k].conjugate()).real
                own[source, c, s] = power
        qualities[source] = max(1 - missed / total, 0.0)
