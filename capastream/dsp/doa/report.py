"""Turns a fit into detections, with error bars and signal-to-noise ratios from the data."""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.angles import angle_fields


def describe_sources(fit: SubspaceFit, spiked: SpikedModel, significant: int) -> list[Detection]:
    """The fit's sources, strongest first. Only the first `significant` may move a track."""
    (count, dimensions), subspace = fit.points.shape, spiked.subspace
    if not count:
        return []
    scale = np.sqrt(np.maximum(spiked.levels - 1, 1e-3))
    powers = np.maximum(
        fit.powers(subspace.subwindow_shares * (scale[:, None] * scale)), 1e-12
    ).T.tolist()
    # Two sources in one place can take huge opposite amplitudes.
    most = 2 * sum(spiked.levels.tolist())
    totals = [min(sum(own), most) for own in powers]
    orders = 1 + fit.weighted_subspace.moving
    covariance = fit.covariance().reshape(orders, count, dimensions, orders, count, dimensions)
    covariances = covariance.diagonal(0, 1, 4).transpose(4, 0, 2, 1, 3)
    if fit.weighted_subspace.moving:
        # The moving fit takes the waveforms as known, which flatters a weak source.
        inflation = np.array([1 + 1 / max(total - 1, 0.3) for total in totals])
        covariances = covariances * inflation[:, None, None, None, None]
    measurements = [
        _measure(fit, spiked, source, powers[source], covariances[source])
        for source in range(significant)
    ]
    sky = fit.weighted_subspace.manifold.sky
    found = ranked_detections(sky, fit.points, covariances[:, 0, 0], totals, measurements)
    return found[: subspace.sources or subspace.max_sources]


def ranked_detections(
    sky: Sky,
    points: np.ndarray,
    covariances: np.ndarray,
    snrs: Sequence[float],
    measurements: list[Measurement],
) -> list[Detection]:
    """Significant sources, which are the first and have `measurements`, then by strength."""
    fields, significant = angle_fields(sky, points, covariances), len(measurements)
    return [
        Detection(
            **fields[source],
            snr_db=10 * math.log10(snrs[source]),
            significant=source < significant,
            measurement=measurements[source] if source < significant else None,
        )
        for source in sorted(range(len(points)), key=lambda m: (m >= significant, -snrs[m]))
    ]


def _measure(
    fit: SubspaceFit, spiked: SpikedModel, source: int, powers: list[float], covariance: np.ndarray
) -> Measurement:
    times, widths = spiked.times, spiked.widths
    # Noise adds about one unit of power to every sub-window; only the excess tells the time.
    levels = [part and power / part for power, part in zip(powers, spiked.portions, strict=True)]
    peak = max(levels)
    least = min(peak, max(0.02 * peak, min(2.0, 0.3 * peak)))
    on = [part for part, level in enumerate(levels) if level >= least]
    total = sum(powers[part] for part in on)
    shares = {times[part]: powers[part] / total for part in on}
    epoch = sum(time * share for time, share in shares.items())
    on_air = times[on[0]] - widths[on[0]] / 2, times[on[-1]] + widths[on[-1]] / 2
    # A sub-window shows how much power it held but not when, which matters if the source switched.
    epoch_std = max(widths) * 0.3 * (max(shares.values()) if len(on) < len(times) else 0.03)
    point, rate, spread = fit.points[source], fit.rates[source], covariance[0, 0]
    # Any faster, and the motion would have raised an eigenvalue of its own.
    beamwidth = fmean(fit.weighted_subspace.manifold.sky.beamwidths.tolist())
    variance = (1.5 * beamwidth / (on_air[1] - on_air[0])) ** 2 / sum(powers)
    if fit.weighted_subspace.moving:
        point = point + epoch * fit.rates[source]
        spread = (
            spread + epoch * (covariance[0, 1] + covariance[1, 0]) + epoch**2 * covariance[1, 1]
        )
        variance = covariance[1, 1].trace() + 0.01 * rate @ rate
    return Measurement(
        point=point.tolist(),
        covariance=spread.tolist(),
        epoch=epoch,
        epoch_std=epoch_std,
        duration=math.sqrt(12 * sum(share * (time - epoch) ** 2 for time, share in shares.items())),
        on_air=on_air,
        rate=rate.tolist(),
        rate_variance=float(variance),
    )
