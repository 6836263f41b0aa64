"""A fixed station's track: interacting multiple models of a bearing and its rate."""

import math

import numpy as np

from capastream.dsp.location.bearing_track import BearingTrack, gaussian
from capastream.dsp.location.bearings import Bearing, Estimate, LineOfBearing
from capastream.dsp.location.geodesy import wrapped

# A transmitter that stands still, and three that move: as a walker far off, a car, a drone nearby.
# For each: its rate in degrees a second, how far that wanders in a second, and how likely it is.
_RATE = np.array([0.0, 0.1, 1.0, 5.0])
_WANDER = np.array([0.0, 0.005, 0.07, 1.0])
_PRIOR = np.array([0.9, 0.04, 0.04, 0.02])
# It changes its ways every few minutes, to each model alike.
_SWITCHES_PER_SECOND = 0.002
# The share of a track's bearings that may be wild and still have passed its gate.
_WILD_DENSITY = 0.1 / 360
_CLOCK_ERROR_SECONDS = 1.0
# A bearing older than this counts only with a long memory, which is for transmitters that stay.
_LONGEST_FORECAST_SECONDS = 10.0
# A site bends each direction in its own way, by this share of the heading's variance.
_SITE_SHARE = 0.025


class FixedTrack(BearingTrack):
    def __init__(self, station: str, first: Bearing) -> None:
        super().__init__(station, first)
        self._time, self._weights = first.time, _PRIOR
        self._states = np.tile([first.lobes[0], 0.0], (len(_PRIOR), 1))
        self._covariances = np.zeros((len(_PRIOR), 2, 2))
        self._covariances[:, 0, 0] = first.variance * first.repeats
        self._covariances[:, 1, 1] = _RATE**2
        self._tabulate()

    def _tabulate(self) -> None:
        """As plain numbers, since every bearing is tried on every track."""
        columns = self._weights, *self._states.T, *self._covariances.reshape(-1, 4).T[[0, 1, 3]]
        self._models = np.column_stack([*columns, _RATE**2, _WANDER**2]).tolist()

    def density(self, bearing: Bearing, lobe: float) -> float:
        t, noise, total = bearing.time - self._time, self._noise(bearing), 0.0
        switched = -math.expm1(-_SWITCHES_PER_SECOND * abs(t))
        for weight, angle, rate, own, cross, rates, fresh, wander in self._models:
            miss = wrapped(lobe - angle - rate * t)
            variance = noise + own + t * (2 * cross + t * (rates + wander * abs(t) / 3))
            total += (1 - switched) * weight * gaussian(miss, variance)
            total += switched / len(_PRIOR) * gaussian(miss, variance + fresh * t * t)
        return total

    def _take(self, batch: Bearing) -> None:
        t = max(0.0, batch.time - self._time)
        self._mix(t)
        states, covariances = _advanced(self._states, self._covariances, t)
        misses = (batch.lobes[0] - states[:, 0] + 180) % 360 - 180
        variances = covariances[:, 0, 0] + batch.variance
        densities = np.exp(-(misses**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        # A wild bearing that falls near the track must not pull it: trust each as far as it fits.
        trust = densities / (densities + _WILD_DENSITY)
        gains = covariances[:, 0] / variances[:, None]
        self._states = states + gains * (trust * misses)[:, None]
        change = trust * ((1 - trust) * misses**2 - variances)
        self._covariances = covariances + change[:, None, None] * gains[:, None] * gains[..., None]
        weights = self._weights * (densities + _WILD_DENSITY)
        self._weights, self._time = weights / weights.sum(), self._time + t
        self._tabulate()

    def _mix(self, t: float) -> None:
        """Each model may have taken over from any other, with a rate of its own kind."""
        switched = -math.expm1(-_SWITCHES_PER_SECOND * t)
        state, covariance = _moments(self._weights, self._states, self._covariances)
        kept, taken = (1 - switched) * self._weights + 1e-300, switched / len(_PRIOR)
        self._weights = kept + taken
        share = taken / self._weights
        fresh = covariance + _RATE[:, None, None] ** 2 * np.diag([0.0, 1.0])
        apart = state - self._states
        self._states = self._states + share[:, None] * apart
        spread = (1 - share)[:, None, None] * apart[:, None] * apart[..., None]
        self._covariances = self._covariances + share[:, None, None] * (
            fresh - self._covariances + spread
        )
        self._states[0, 1] = self._covariances[0, 1] = self._covariances[0, :, 1] = 0

    def line(self, time: float) -> LineOfBearing:
        reach = max(_LONGEST_FORECAST_SECONDS, 2 * self.latest.window)
        advanced = _advanced(
            self._states, self._covariances, min(max(0.0, time - self._time), reach)
        )
        (bearing, mean_rate), covariance = _moments(self._weights, *advanced)
        # The unlikely models' own errors are so wide that they would hide the likeliest one's.
        own = self._covariances[max(1, int(self._weights.argmax())), 1, 1]
        rate = Estimate(mean_rate, own + self._weights @ (self._states[:, 1] - mean_rate) ** 2)
        latest = self.latest
        lasting = _SITE_SHARE * latest.heading_variance + self._lasting_variance
        return LineOfBearing(
            station=self.station,
            place=latest.place,
            altitude_m=latest.altitude_m,
            bearing=bearing,
            random_variance=covariance[0, 0],
            lasting_variance=lasting + (rate.value * _CLOCK_ERROR_SECONDS) ** 2,
            heading_variance=latest.heading_variance,
            rate=rate,
            still=self._weights[0],
            elevation=self._elevation,
            nearness=self._nearness,
        )


def _advanced(states: np.ndarray, covariances: np.ndarray, t: float) -> tuple[np.ndarray, ...]:
    step, wander = np.array([[1, t], [0, 1]]), np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    return states @ step.T, step @ covariances @ step.T + _WANDER[:, None, None] ** 2 * wander


def _moments(
    weights: np.ndarray, states: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ states
    apart = states - mean
    return mean, np.tensordot(weights, covariances, 1) + apart.T * weights @ apart
