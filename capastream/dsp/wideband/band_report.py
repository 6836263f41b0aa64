"""Turns a fit across bins into sources, with error bars, frequencies and bandwidths."""

import math

import numpy as np
import scipy

from capastream.dsp.common.results import Measurement
from capastream.dsp.common.significance import DOUBT, chance_limit, chance_limits
from capastream.dsp.doa.error_bars import INTERVAL
from capastream.dsp.doa.report import Source
from capastream.dsp.wideband.band_fit import BandData, BandFit
from capastream.dsp.wideband.band_search import Found

_ERROR_STEPS = 4
_LEAST_PRESENCE = 1e-3


def describe_sources(found: Found, false_alarm: float) -> list[Source]:
    # The search allowed for the whole tolerance. This allows only for the error that is there.
    errors, presence = _errors(found.fit), _presence(found.fit)
    fit = found.fit.settled(BandData(found.fit.manifold, errors, presence=presence))
    (count, size), dimensions = fit.points.shape, fit.manifold.sky.dimensions
    factors, lasting = _widening(fit, errors)
    blocks = fit.covariance().reshape(count, size, count, size).diagonal(0, 0, 2)
    covariances = blocks.transpose(2, 0, 1) * factors[:, None, None]
    sources, margins, lasting = [], found.margins.tolist(), lasting.tolist()
    for number, (snr, quality, epoch, frequency, width) in enumerate(signal_table(fit).tolist()):
        point, covariance = fit.points[number], covariances[number]
        curvature = (float(point[-1]), float(covariance[-1, -1])) if size > dimensions else None
        point, covariance = point[:dimensions], covariance[:dimensions, :dimensions]
        measurement = Measurement(
            point=point.tolist(),
            covariance=covariance.tolist(),
            epoch=epoch,
            rate=[0.0] * dimensions,
            rate_variance=1.0,
            marginal=margins[number] < -math.log(false_alarm),
            lasting_share=lasting[number],
            aliases=[(alias - point).tolist() for alias in found.aliases[number]],
            curvature=curvature,
        )
        sources.append(
            Source(
                point=point,
                covariance=covariance,
                snr=snr,
                fit=quality,
                measurement=measurement if margins[number] > 0 else None,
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


def _presence(fit: BandFit) -> np.ndarray:
    """(bins, rows): a vector under the edge is partly noise, which would only blur the fit.

    Noise alone gives such a vector a gain of 1 for each source. Their mean gain shows the rest.
    """
    bins, counts = fit.bins, np.maximum((fit.members >= 0).sum(axis=1), 1)[:, None]
    gains = fit.own_shares.sum(axis=1) * bins.weights / counts
    clear = bins.proven | (gains > chance_limit(1, DOUBT / len(gains)))
    faint = (bins.weights > 0) & ~clear
    # A signal with nothing clear rests on these, and otherwise they must stand out as a whole.
    number = np.maximum(bins.pooled(faint), 1)
    by_chance = number + np.sqrt(number) * (bins.pooled(clear) > 0)
    share = 1 - by_chance / np.maximum(bins.pooled(gains * faint), 1e-30)
    return np.where(faint, np.maximum(share, _LEAST_PRESENCE)[:, None], 1)


def _widening(fit: BandFit, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each source's covariance, and the share of the result that lasts."""
    bins, parts = fit.bins, fit.own_shares * fit.weights[:, None]
    total = np.maximum(fit.per_source(parts.sum(axis=2)), 1e-300)
    # What is due to chance looks like information, but is none.
    real = fit.per_source((parts * np.reshape(fit.data.presence, (len(parts), 1, -1))).sum(axis=2))
    blur = total / np.maximum(real, _LEAST_PRESENCE * total)
    if not errors.any():
        return blur, np.zeros(len(fit.points))
    # Bins that share an error are one look at it, and a direction takes up some of that look.
    sky, counts = fit.manifold.sky, (fit.members >= 0).sum(axis=1)
    angles = min(2, sky.dimensions) - sky.fixed_elevation
    looks = np.maximum(np.floor(bins.pooled(bins.proven[:, :1]) / fit.repeats), 1)
    in_gain = np.maximum(fit.manifold.nodes - counts, 1)
    in_phase = np.maximum(in_gain - angles / looks, 1)
    # Only errors of phase shift a source, and they can be larger than those of gain.
    weighted = fit.node_errors * np.sqrt(fit.weights[:, :1]) * bins.proven[:, :1]
    of_phase = bins.pooled(weighted.imag**2) / np.maximum(bins.pooled(abs(weighted) ** 2), 1e-300)
    excess = 2 * fit.freedom[:, 0] * np.maximum(of_phase / in_phase, 1 / (in_gain + in_phase))
    # So few dimensions may be left that they show the error only roughly: Student's t, with
    # Satterthwaite's count of them.
    freedom = looks / (of_phase**2 / in_phase + (1 - of_phase) ** 2 / in_gain)
    scatter = (scipy.special.stdtrit(freedom, INTERVAL) / scipy.special.ndtri(INTERVAL)) ** 2
    of_error = parts * (errors / fit.data.variances)[:, None]
    widened = of_error.sum(axis=2) * (fit.repeats * scatter * excess)[:, None]
    lasting = fit.per_source(widened) / total
    factors = 1 - fit.per_source(of_error.sum(axis=2)) / total + lasting
    return factors * blur, lasting / factors


def signal_table(fit: BandFit) -> np.ndarray:
    """A row for each source: its SNR, fit, epoch, frequency and bandwidth."""
    bins, snrs = fit.bins, fit.bins.snrs[:, None]
    # Where the noise or the array's error is all that a source has of a vector, it has none.
    clear = fit.own_shares > chance_limit(1, DOUBT) * fit.data.variances[:, None]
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
