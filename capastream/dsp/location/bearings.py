"""One bearing, and the line of bearing that a track of them gives. Angles are in degrees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.geodesy import Place


class Estimate(NamedTuple):
    value: float
    variance: float


class Channel(NamedTuple):
    frequency: float
    width: float


def same_channel(first: Channel | None, second: Channel | None) -> bool:
    """Whether either's centre lies within the other. One that is unknown may be any."""
    if first is None or second is None:
        return True
    return abs(first.frequency - second.frequency) <= max(first.width, second.width) / 2


def same_channels(
    firsts: Sequence[Channel | None], seconds: Sequence[Channel | None] | None = None
) -> np.ndarray:
    """`same_channel` for each of `firsts` with each of `seconds`, or with each other."""
    rows, columns = (
        np.reshape([channel or (0, np.inf) for channel in channels], (-1, 2))
        for channels in (firsts, firsts if seconds is None else seconds)
    )
    with np.errstate(invalid="ignore"):  # An infinite frequency matches none, not even itself.
        return np.abs(rows[:, :1] - columns[:, 0]) <= np.maximum(rows[:, 1:], columns[:, 1]) / 2


@dataclass(frozen=True, kw_only=True, slots=True)
class Bearing:
    time: float
    place: Place
    lobes: tuple[float, ...]
    """Clockwise from north: the bearing, and then its aliases."""
    variance: float
    heading_variance: float
    """Of the error that all of its station's bearings share."""
    heading: float = 0.0
    altitude_m: float | None = None
    window: float = 0.0
    """The seconds of signal that it was taken from."""
    repeats: float = 1.0
    """How many bearings share that signal, as windows overlap."""
    channel: Channel | None = None
    elevation: Estimate | None = None
    nearness: Estimate | None = None
    """One over the distance along the ground, whose error is Gaussian where a range's is not."""


@dataclass(frozen=True, kw_only=True, slots=True)
class LineOfBearing:
    station: str
    place: Place
    bearing: float
    random_variance: float
    lasting_variance: float = 0.0
    """Of the errors that no averaging removes, besides the heading's."""
    heading_variance: float = 0.0
    altitude_m: float | None = None
    rate: Estimate | None = None
    """In degrees a second."""
    still: float = 1.0
    """The probability that it does not turn at all."""
    elevation: Estimate | None = None
    nearness: Estimate | None = None
    nearness_slope: float = 0.0
    """How the error of `nearness` follows the bearing's. Its own variance is what is left."""

    @property
    def variance(self) -> float:
        return self.random_variance + self.lasting_variance + self.heading_variance

    @property
    def has_range(self) -> bool:
        """Whether it places its transmitter alone, with a distance three deviations from none."""
        if self.nearness is None:
            return False
        variance = self.nearness.variance + self.nearness_slope**2 * self.variance
        return self.nearness.value > 3 * variance**0.5
