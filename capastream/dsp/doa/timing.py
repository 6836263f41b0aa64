"""When in its window a source was on the air, and where it was then, for the tracker."""

import math
from statistics import fmean

import numpy as np

from capastream.dsp.common.results import Measurement
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit

# A source is on where it has 2 % of its peak power and twice the noise's, or if it is too weak for
# that, 30 % of its peak.
_ON_SHARE, _ON_NOISE, _WEAK_ON_SHARE = 0.02, 2.0, 0.3
# A moment anywhere in a sub-window has this deviation. A steady source's centre has 3 % of it.
_ANYWHERE, _STEADY = 0.3, 0.03
# A fitted rate is good to a tenth of itself, since a path is seldom straight.
_RATE_ERROR = 0.1


def measure(
    fit: SubspaceFit, spiked: SpikedModel, source: int, powers: list[float], covariance: np.ndarray
) -> Measurement:
    """`powers` are the source's in each sub-window, and `covariance` is of its point and rate."""
    times, widths = spiked.times, spiked.widths
    # Noise adds about one unit of power to every sub-window; only the excess tells the time.
    levels = [part and power / part for power, part in zip(powers, spiked.portions, strict=True)]
    peak = max(levels)
    least = min(peak, max(_ON_SHARE * peak, min(_ON_NOISE, _WEAK_ON_SHARE * peak)))
    on = [part for part, level in enumerate(levels) if level >= least]
    total = sum(powers[part] for part in on)
    shares = {times[part]: powers[part] / total for part in on}
    epoch = sum(time * share for time, share in shares.items())
    on_air = times[on[0]] - widths[on[0]] / 2, times[on[-1]] + widths[on[-1]] / 2
    # A sub-window shows how much power it held but not when, which matters if the source switched.
    epoch_std = (
        max(widths) * _ANYWHERE * (max(shares.values()) if len(on) < len(times) else _STEADY)
    )
    sky, spread = fit.manifold.sky, covariance[0, 0]
    point, rate = fit.points[source, : sky.dimensions], fit.rates[source, : sky.dimensions]
    # Any faster, and the motion would have raised an eigenvalue of its own.
    beamwidth = fmean(sky.beamwidths.tolist())
    variance = (1.5 * beamwidth / (on_air[1] - on_air[0])) ** 2 / sum(powers)
    if fit.weighted_subspace.moving:
        point = point + epoch * rate
        spread = (
            spread + epoch * (covariance[0, 1] + covariance[1, 0]) + epoch**2 * covariance[1, 1]
        )
        variance = covariance[1, 1].trace() + _RATE_ERROR**2 * rate @ rate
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
