"""A fixed station's track: interacting multiple models of a bearing and its rate.

It works on plain numbers, since NumPy's overhead would be most of the cost of a 2 × 2 filter.
"""

import math
from typing import NamedTuple

from capastream.dsp.location.bearing_track import BearingTrack, Component
from capastream.dsp.location.bearings import Bearing, Estimate, LineOfBearing
from capastream.dsp.location.geodesy import Place, wrapped

# A transmitter that stands still, and three that move: as a walker far off, a car, a drone nearby.
# For each: its rate in degrees a second, how far that wanders in a second, and how likely it is.
_RATE = 0.0, 0.1, 1.0, 5.0
_WANDER = 0.0, 0.005, 0.07, 1.0
_PRIOR = 0.9, 0.04, 0.04, 0.02
# It changes its ways every few minutes, to each model alike.
_SWITCHES_PER_SECOND = 0.002
# The share of a track's bearings that may be wild and still have passed its gate.
_WILD_DENSITY = 0.1 / 360
_CLOCK_ERROR_SECONDS = 1.0
# A bearing older than this counts only with a long memory, which is for transmitters that stay.
_LONGEST_FORECAST_SECONDS = 10.0
# A site bends each direction in its own way, by this share of the heading's variance.
_SITE_SHARE = 0.025


class _Model(NamedTuple):
    weight: float
    angle: float
    rate: float
    own: float
    cross: float
    rates: float
    """The angle's variance, the covariance, and the rate's variance."""


class FixedTrack(BearingTrack):
    def __init__(self, station: str, first: Bearing) -> None:
        super().__init__(station, first)
        self._time = first.time
        self._models = [
            _Model(weight, first.lobes[0], 0.0, first.variance * first.repeats, 0.0, rate**2)
            for weight, rate in zip(_PRIOR, _RATE, strict=True)
        ]

    def forecast(self, time: float, place: Place) -> list[Component]:
        t, noise, components = time - self._time, self._unknown_scatter, []
        switched = -math.expm1(-_SWITCHES_PER_SECOND * abs(t))
        for model, fresh, wander in zip(self._models, _RATE, _WANDER, strict=True):
            weight, angle, rate, own, cross, rates = model
            variance = noise + own + t * (2 * cross + t * (rates + wander**2 * abs(t) / 3))
            angle += rate * t
            components.append(((1 - switched) * weight, angle, variance))
            components.append((switched / len(_PRIOR), angle, variance + (fresh * t) ** 2))
        return components

    def _take(self, batch: Bearing) -> None:
        t = max(0.0, batch.time - self._time)
        models = [_updated(model, batch) for model in _advanced(self._mixed(t), t)]
        total = sum(model.weight for model in models)
        self._models = [_Model(model.weight / total, *model[1:]) for model in models]
        self._time += t

    def _mixed(self, t: float) -> list[_Model]:
        """Each model may have taken over from any other, with a rate of its own kind."""
        switched = -math.expm1(-_SWITCHES_PER_SECOND * t)
        _, *mean, rates = _merged(self._models)
        taken, mixed = switched / len(_PRIOR), []
        for model, fresh in zip(self._models, _RATE, strict=True):
            kept = _Model((1 - switched) * model.weight + 1e-300, *model[1:])
            mixed.append(_merged([kept, _Model._make([taken, *mean, rates + fresh**2])]))
        mixed[0] = _Model(mixed[0].weight, mixed[0].angle, 0.0, mixed[0].own, 0.0, 0.0)
        return mixed

    def line(self, time: float) -> LineOfBearing:
        reach = max(_LONGEST_FORECAST_SECONDS, 2 * self.latest.window)
        mean = _merged(_advanced(self._models, min(max(0.0, time - self._time), reach)))
        # The unlikely models' own errors are so wide that they would hide the likeliest one's.
        likeliest = max(1, self._models.index(max(self._models)))
        spread = sum(model.weight * (model.rate - mean.rate) ** 2 for model in self._models)
        latest = self.latest
        lasting = _SITE_SHARE * latest.heading_variance + self._lasting_share * self._bar
        return LineOfBearing(
            station=self.station,
            place=latest.place,
            altitude_m=latest.altitude_m,
            bearing=mean.angle,
            random_variance=mean.own,
            lasting_variance=lasting + (mean.rate * _CLOCK_ERROR_SECONDS) ** 2,
            heading_variance=latest.heading_variance,
            rate=Estimate(mean.rate, self._models[likeliest].rates + spread),
            still=self._models[0].weight,
            elevation=self._elevation,
            nearness=self._nearness,
        )


def _advanced(models: list[_Model], t: float) -> list[_Model]:
    return [
        _Model(
            weight,
            angle + rate * t,
            rate,
            own + t * (2 * cross + t * (rates + wander**2 * t / 3)),
            cross + t * (rates + wander**2 * t / 2),
            rates + wander**2 * t,
        )
        for (weight, angle, rate, own, cross, rates), wander in zip(models, _WANDER, strict=True)
    ]


def _updated(model: _Model, batch: Bearing) -> _Model:
    weight, angle, rate, own, cross, rates = model
    miss, variance = wrapped(batch.lobes[0] - angle), own + batch.variance
    density = math.exp(-miss * miss / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    # A wild bearing that falls near the track must not pull it: trust each as far as it fits.
    trust = density / (density + _WILD_DENSITY)
    pull, change = trust * miss / variance, trust * ((1 - trust) * miss**2 - variance) / variance**2
    return _Model(
        weight * (density + _WILD_DENSITY),
        angle + own * pull,
        rate + cross * pull,
        own + change * own * own,
        cross + change * own * cross,
        rates + change * cross * cross,
    )


def _merged(models: list[_Model]) -> _Model:
    """The one with the weight and the first two moments of their mixture."""
    total = mean_angle = mean_rate = all_own = all_cross = all_rates = 0.0
    for weight, angle, rate, *_ in models:
        total += weight
        mean_angle += weight * angle
        mean_rate += weight * rate
    mean_angle, mean_rate = mean_angle / total, mean_rate / total
    for weight, angle, rate, own, cross, rates in models:
        share, angle, rate = weight / total, angle - mean_angle, rate - mean_rate
        all_own += share * (own + angle * angle)
        all_cross += share * (cross + angle * rate)
        all_rates += share * (rates + rate * rate)
    return _Model(total, mean_angle, mean_rate, all_own, all_cross, all_rates)
