"""Turns a fit into detections, with error bars and signal-to-noise ratios from the data."""

import math
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from capastream.arrays.directions import separation_deg
from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement
from capastream.dsp.common.significance import is_marginal
from capastream.dsp.doa.aliases import lattice_aliases
from capastream.dsp.doa.error_bars import widening
from capastream.dsp.doa.order_selection import Selection
from capastream.dsp.doa.spread import FEWEST_POINTS, clutter, spreads
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.doa.timing import measure
from capastream.dsp.manifold.angles import direction_fields
from capastream.dsp.manifold.near_field import far_field


@dataclass(frozen=True, kw_only=True)
class Source:
    """A detection, while it is still a point of the sky."""

    point: np.ndarray
    covariance: np.ndarray
    snr: float
    fit: float
    measurement: Measurement | None
    """None if it did not pass the test."""
    aliases: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    curvature: tuple[float, float] | None = None
    spread_deg: float | None = None
    signal: tuple[float, float] | None = None
    """Its frequency and bandwidth."""


def ranked_detections(sky: Sky, sources: list[Source]) -> list[Detection]:
    """Those that passed the test first, and then by strength."""
    sources = sorted(sources, key=lambda source: (source.measurement is None, -source.snr))
    directions = direction_fields(
        sky,
        np.array([source.point for source in sources]),
        np.array([source.covariance for source in sources]),
        [source.aliases for source in sources],
        [source.curvature for source in sources],
    )
    return [
        Detection(
            **direction,
            snr_db=10 * math.log10(source.snr),
            fit=source.fit,
            spread_deg=source.spread_deg,
            frequency_hz=source.signal and source.signal[0],
            bandwidth_hz=source.signal and source.signal[1],
            significant=source.measurement is not None,
            measurement=source.measurement,
        )
        for source, direction in zip(sources, directions, strict=True)
    ]


def describe_sources(
    selection: Selection, aliases: list[np.ndarray], *, ranged: bool, at_optimum: bool
) -> list[Source]:
    """The fit's sources, with one for each group that is spread."""
    fit, spiked, test = selection.fit, selection.spiked, selection.test
    count, dimensions = len(fit.points), fit.manifold.sky.dimensions
    scale = np.sqrt(np.maximum(spiked.levels - 1, 1e-3))
    if not spiked.noise_known:  # One snapshot's noise is whatever the fit leaves of it.
        scale = np.minimum(scale, math.sqrt(test.freedom(count) / max(fit.leftovers[0], 1e-30)))
    factors, lasting, counted = widening(fit, test)
    received = spiked.shares * (scale[:, None] * scale)
    powers = np.maximum(fit.powers(received, counted), 1e-12).T.tolist()
    # Two sources in one place can take huge opposite amplitudes.
    most = 2 * sum(spiked.levels.tolist())
    snrs = [min(sum(own), most) for own in powers]
    covariances = _covariances(fit, snrs, at_optimum) * factors[:, None, None, None, None]
    sources, gains = [], test.own_gains(fit).tolist()
    for source, quality in enumerate(_qualities(selection)):
        point, covariance = fit.points[source], covariances[source, 0, 0]
        curvature = (float(point[-1]), float(covariance[-1, -1])) if ranged else None
        measurement = None
        if source < selection.significant:
            on_sky = covariances[source, ..., :dimensions, :dimensions]
            measurement = msgspec.structs.replace(
                measure(fit, spiked, source, powers[source], on_sky),
                marginal=is_marginal(gains[source], test.limit, test.false_alarm),
                lasting_share=float(lasting[source]),
                aliases=(aliases[source] - point[:dimensions]).tolist(),
                curvature=curvature,
            )
        sources.append(
            Source(
                point=point[:dimensions],
                covariance=covariance[:dimensions, :dimensions],
                snr=snrs[source],
                fit=quality,
                measurement=measurement,
                aliases=aliases[source],
                curvature=curvature,
            )
        )
    return _with_spreads(selection, sources)


def _covariances(fit: SubspaceFit, snrs: list[float], at_optimum: bool) -> np.ndarray:
    """(sources, point or rate, point or rate, dimensions, dimensions)"""
    (count, dimensions), orders = fit.points.shape, 1 + fit.weighted_subspace.moving
    covariance = fit.covariance()
    if not at_optimum:  # A spectrum's peak is biased by as far as it lies from the best fit.
        bias = covariance @ fit.equations[1]
        covariance = covariance + np.outer(bias, bias)
    covariance = covariance.reshape(orders, count, dimensions, orders, count, dimensions)
    covariances = covariance.diagonal(0, 1, 4).transpose(4, 0, 2, 1, 3)
    if fit.weighted_subspace.moving:
        # The moving fit takes the waveforms as known, which flatters a weak source.
        inflation = np.array([1 + 1 / max(snr - 1, 0.3) for snr in snrs])
        covariances = covariances * inflation[:, None, None, None, None]
    return covariances


def _qualities(selection: Selection) -> list[float]:
    """Of the signal in the eigenvectors that each source is in, the share that is explained."""
    fit, test = selection.fit, selection.test
    noise = np.minimum(test.freedom(len(fit.points)) * test.noise, 0.9)
    missed = np.maximum(fit.leftovers - noise, 0) / (1 - noise)
    parts = np.maximum(fit.own_shares, 1e-30) * selection.spiked.levels
    return list((1 - parts @ missed / parts.sum(axis=1)).clip(0, 1).tolist())


def _with_spreads(selection: Selection, sources: list[Source]) -> list[Source]:
    if selection.significant < FEWEST_POINTS:
        return sources
    sky, spiked, kept = selection.fit.manifold.sky, selection.spiked, dict(enumerate(sources))
    noise = clutter(selection)
    for source in noise:
        kept[source] = replace(kept[source], measurement=None)
        if not spiked.subspace.sources:
            del kept[source]
    for members, centre, covariance, snr in spreads(selection, noise):
        if len(kept) - len(members) + 1 < (spiked.subspace.sources or 0):
            continue
        parts = [kept.pop(member) for member in members]
        variances, axes = np.linalg.eigh(covariance)
        reaches = (axes * np.sqrt(np.maximum(variances, 0))).T
        ends = sky.directions(centre + reaches), sky.directions(centre - reaches)
        # A point source's error, and the wander of the centre as the rays fade.
        variance = selection.test.observed_variances(selection.fit)[0]
        error = np.linalg.inv(sky.metric) * (1.5 / math.pi**2 * variance)
        error += covariance / spiked.subspace.snapshots
        aliases = lattice_aliases(far_field(selection.fit.manifold), centre)
        kept[members[0]] = replace(
            max(parts, key=lambda part: part.snr),
            point=centre,
            covariance=error,
            snr=snr,
            measurement=Measurement.at_rest(centre, error, aliases - centre),
            aliases=aliases,
            spread_deg=float(np.linalg.norm(separation_deg(*ends)) / 2),
        )
    return list(kept.values())
