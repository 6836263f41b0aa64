"""Turns a fit into detections, with error bars and signal-to-noise ratios from the data."""

import math

import numpy as np

from capastream.dsp.fit import Fit
from capastream.dsp.results import Detection, Measurement, angle_fields
from capastream.dsp.spikes import Spikes


def describe_sources(fit: Fit, spikes: Spikes, vouched: int) -> list[Detection]:
    """The fit's sources, strongest first. Only the first `vouched` may start or move a track."""
    (count, rank), subspace = fit.points.shape, spikes.subspace
    if not count:
        return []
    scale = np.sqrt(np.maximum(spikes.levels - 1, 1e-3))
    amplitudes = fit.amplitudes * scale
    powers = (amplitudes @ subspace.activity * amplitudes.conj()).real.sum(axis=2).T
    powers = np.maximum(powers, 1e-12)
    # Two sources in one place can take huge opposite amplitudes.
    totals = np.minimum(powers.sum(axis=1), 2 * spikes.levels.sum())
    orders = 1 + fit.evidence.moving
    covariance = fit.covariance().reshape(orders, count, rank, orders, count, rank)
    covariances = np.einsum("amibmj->mabij", covariance)
    if fit.evidence.moving:
        # The moving fit takes the waveforms as known, which flatters a weak source.
        covariances = covariances * (1 + 1 / np.maximum(totals - 1, 0.3))[:, None, None, None, None]
    fields = angle_fields(fit.evidence.manifold.sky, fit.points, covariances[:, 0, 0])
    order = sorted(range(count), key=lambda source: (source >= vouched, -totals[source]))
    return [
        Detection(
            **fields[source],
            snr_db=10 * math.log10(totals[source]),
            measurement=(
                _measure(fit, spikes, source, powers[source], covariances[source])
                if source < vouched
                else None
            ),
        )
        for source in order[: subspace.sources or subspace.max_sources]
    ]


def _measure(
    fit: Fit, spikes: Spikes, source: int, powers: np.ndarray, covariance: np.ndarray
) -> Measurement:
    # Noise adds about one unit of power to every slice; only the excess tells the time.
    levels = powers / np.maximum(spikes.portions, 1e-9) * (spikes.portions > 0)
    on = levels >= min(levels.max(), max(0.02 * levels.max(), min(2.0, 0.3 * levels.max())))
    shares = powers * on / (powers @ on)
    epoch = float(shares @ spikes.times)
    first, last = np.flatnonzero(on)[[0, -1]]
    heard = (
        float(spikes.times[first] - spikes.widths[first] / 2),
        float(spikes.times[last] + spikes.widths[last] / 2),
    )
    # A slice shows how much power it held but not when, which matters if the source switched.
    epoch_std = float(spikes.widths.max() * 0.3 * (shares.max() if not on.all() else 0.03))
    point, rate, spread = fit.points[source], fit.rates[source], covariance[0, 0]
    # Any faster, and the motion would have raised an eigenvalue of its own.
    beamwidth = float(fit.evidence.manifold.sky.beamwidths.mean())
    variance = (1.5 * beamwidth / (heard[1] - heard[0])) ** 2 / powers.sum()
    if fit.evidence.moving:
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
        duration=math.sqrt(12 * shares @ (spikes.times - epoch) ** 2),
        heard=heard,
        rate=rate.tolist(),
        rate_variance=float(variance),
    )
