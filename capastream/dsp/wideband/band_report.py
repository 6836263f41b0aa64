"""Turns a fit across bins into sources, with error bars, frequencies and bandwidths."""

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from capastream.dsp.common.results import Measurement
from capastream.dsp.common.significance import DOUBT, chance_limits
from capastream.dsp.doa.error_bars import INTERVAL
from capastream.dsp.doa.report import Source
from capastream.dsp.wideband.band_fit import BandData, BandFit
from capastream.dsp.wideband.band_search import Found

_ERROR_STEPS = 4


def describe_sources(found: Found, false_alarm: float) -> list[Source]:
    # The search allowed for the whole tolerance. This allows only for the error that is there.
    errors = _errors(found.fit)
    fit = found.fit.settled(BandData(found.fit.manifold, errors))
    (count, size), dimensions = fit.points.shape, fit.manifold.sky.dimensions
    factors, lasting = _widening(fit, errors)
    blocks = fit.covariance().reshape(count, size, count, size).diagonal(0, 0, 2)
    covariances = blocks.transpose(2, 0, 1) * factors[:, None, None]
    sources = []
    for number, (snr, quality, epoch, frequency, width) in enumerate(_signals(fit).tolist()):
        point, covariance = fit.points[number], covariances[number]
        curvature = (float(point[-1]), float(covariance[-1, -1])) if size > dimensions else None
        point, covariance = point[:dimensions], covariance[:dimensions, :dimensions]
        measurement = Measurement(
            point=point.tolist(),
            covariance=covariance.tolist(),
            epoch=epoch,
            rate=[0.0] * dimensions,
            rate_variance=1.0,
            marginal=bool(found.margins[number] < -math.log(false_alarm)),
            lasting_share=float(lasting[number]),
            aliases=(found.aliases[number] - point).tolist(),
            curvature=curvature,
        )
        sources.append(
            Source(
                point=point,
                covariance=covariance,
                snr=snr,
                fit=quality,
                measurement=measurement if found.margins[number] > 0 else None,
                aliases=found.aliases[number],
                curvature=curvature,
                signal=(frequency, width),
            )
        )
    return sources


def _errors(fit: BandFit) -> np.ndarray:
    """(bins, 1): a vector's variance in one dimension beyond its noise, where that is evident.

    A signal's vectors pool what they show of it, but for those that hold something else entirely.
    """
    bins, noise = fit.bins, fit.data.noise
    counted = bins.proven & (fit.leftovers < 0.5)
    counted |= bins.proven & (bins.pooled(counted) == 0)[:, None]
    freedom = counted * fit.freedom
    limits = chance_limits(np.maximum(bins.pooled(freedom), 0.5), DOUBT)
    evident = bins.pooled(counted * fit.leftovers / noise) > limits
    excess, errors = fit.leftovers / fit.freedom - noise, np.zeros((len(noise), 1))
    for _ in range(_ERROR_STEPS * bool(evident.any())):
        weights = freedom / (noise + errors) ** 2
        pooled = bins.pooled(weights * excess) / np.maximum(bins.pooled(weights), 1e-300)
        errors = (np.maximum(pooled, 0) * evident)[:, None]
    return errors


def _widening(fit: BandFit, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each source's covariance, and the share of the result that lasts."""
    bins, parts = fit.bins, fit.own_shares * fit.weights[:, None]
    if not errors.any():
        return np.ones(len(fit.points)), np.zeros(len(fit.points))
    # So few dimensions may be left that they show the error only roughly: Student's t.
    freedom = np.maximum(bins.pooled(bins.proven * fit.freedom) / fit.repeats, 1)
    scatter = (stdtrit(2 * freedom, INTERVAL) / ndtri(INTERVAL)) ** 2
    # Only errors of phase shift a source, and the directions have used up more of their freedom.
    weighted = fit.node_errors * np.sqrt(fit.weights[:, :1]) * bins.proven[:, :1]
    of_phase = bins.pooled(weighted.imag**2) / np.maximum(bins.pooled(abs(weighted) ** 2), 1e-300)
    excess = np.maximum(2 * of_phase * freedom / np.maximum(freedom - fit.data.angle_cost, 1), 1)
    of_error = parts * (errors / fit.data.variances)[:, None]
    widened = of_error.sum(axis=2) * (fit.repeats * scatter * excess)[:, None]
    total = np.maximum(fit.per_source(parts.sum(axis=2)), 1e-300)
    lasting = fit.per_source(widened) / total
    factors = 1 - fit.per_source(of_error.sum(axis=2)) / total + lasting
    return factors, lasting / factors


def _signals(fit: BandFit) -> np.ndarray:
    """A row for each source: its SNR, fit, epoch, frequency and bandwidth."""
    bins, snrs = fit.bins, fit.bins.snrs[:, None]
    # Where the noise or the array's error is all that a source has of a vector, it has none.
    clear = fit.own_shares > chance_limits(np.ones(1), DOUBT) * fit.data.variances[:, None]
    clear &= bins.proven[:, None]
    clear |= (fit.per_source(clear.sum(axis=2)) == 0)[fit.members][..., None]
    # Two sources in one place can take huge opposite amplitudes.
    own = np.minimum((abs(fit.amplitudes) ** 2 * snrs * clear).sum(axis=2), 2 * snrs.sum(axis=2))
    energies = np.maximum(own, 1e-12) * bins.widths[:, None]
    powers = energies * (bins.noise / bins.noise.max())[:, None]

    def mean(values: np.ndarray, weights: np.ndarray = powers) -> np.ndarray:
        return fit.per_source(values * weights) / np.maximum(fit.per_source(weights), 1e-300)

    times, offsets, squares = fit.moments[1:] / np.maximum(fit.moments[0], 1e-30)
    centres = bins.frequencies[:, None] + offsets
    frequencies = mean(centres)
    variances = mean(squares - offsets**2 + (centres - frequencies[fit.members]) ** 2)
    # The width of a flat spectrum with the same spread.
    widths = np.maximum(np.sqrt(12 * np.maximum(variances, 0)), bins.spacing)
    noise = np.minimum(fit.freedom * fit.data.noise, 0.9)
    missed = (np.maximum(fit.leftovers - noise, 0) / (1 - noise))[:, None]
    shares = fit.own_shares * snrs * clear
    missed = (shares * missed).sum(axis=2) / np.maximum(shares.sum(axis=2), 1e-300)
    qualities = (1 - mean(missed, energies)).clip(0, 1)
    snr = np.maximum(fit.per_source(energies) / widths, 1e-6)
    return np.column_stack([snr, qualities, mean(times), frequencies, widths])
