"""Many lines of bearing as arrays, and their measurement equations at given places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.bearings import LineOfBearing
from capastream.dsp.location.geodesy import EARTH_RADIUS, offsets, wrapped
from capastream.dsp.location.least_squares import Headings

_ABSENT = (np.nan, np.inf)


class LineTable(NamedTuple):
    """The fields of `LineOfBearing`. An absent value is NaN, and its variance is infinite."""

    place: np.ndarray
    station: np.ndarray
    has_range: np.ndarray
    bearing: np.ndarray
    random: np.ndarray
    lasting: np.ndarray
    heading: np.ndarray
    """The heading's deviation."""
    altitude: np.ndarray
    elevation: np.ndarray
    elevation_variance: np.ndarray
    nearness: np.ndarray
    nearness_variance: np.ndarray
    nearness_slope: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[LineOfBearing]) -> "LineTable":
        numbers = [
            (
                line.bearing,
                line.random_variance,
                line.lasting_variance,
                line.heading_variance**0.5,
                np.nan if line.altitude_m is None else line.altitude_m,
                *(line.elevation or _ABSENT),
                *(line.nearness or _ABSENT),
                line.nearness_slope,
            )
            for line in lines
        ]
        return cls(
            np.array([line.place for line in lines], float),
            np.unique([line.station for line in lines], return_inverse=True)[1],
            np.array([line.has_range for line in lines]),
            *np.array(numbers, float).T.copy(),
        )

    @property
    def variance(self) -> np.ndarray:
        return self.random + self.lasting + self.heading**2

    @property
    def stations(self) -> int:
        return int(self.station.max()) + 1

    def take(self, index: np.ndarray) -> "LineTable":
        return LineTable(*(column[index] for column in self))

    def corrected(self, headings: Headings) -> "LineTable":
        """With the estimated heading errors removed."""
        # What the headings' errors have in common only moves the places, and mismatches no line.
        left = np.diag(np.linalg.inv(headings.covariance)) ** -0.5
        return self._replace(
            bearing=self.bearing - self.heading * headings.mean[self.station],
            heading=self.heading * left[self.station],
        )


class Equations(NamedTuple):
    """Linearised. The first axis has the bearings and then, if any line has one, the nearnesses."""

    misses: np.ndarray
    east: np.ndarray
    north: np.ndarray
    """The slopes, per metre. A nearness's equation is divided by its deviation."""


def equations(
    lines: LineTable, bearing: np.ndarray, outward: np.ndarray, metres: np.ndarray
) -> Equations:
    """For places at this `bearing` and distance, where `outward` (2, ...) leads from the line."""
    across = np.degrees(1 / (EARTH_RADIUS * np.sin(metres / EARTH_RADIUS)))
    miss, east, north = wrapped(lines.bearing - bearing), across * outward[1], -across * outward[0]
    if np.isnan(lines.nearness).all():
        return Equations(miss[None], east[None], north[None])
    scale, follows = lines.nearness_variance**-0.5, lines.nearness_slope
    left = np.where(scale > 0, lines.nearness, 0) - 1 / metres - follows * miss
    return Equations(
        np.stack([miss, scale * left]),
        np.stack([east, scale * (-outward[0] / metres**2 - follows * east)]),
        np.stack([north, scale * (-outward[1] / metres**2 - follows * north)]),
    )


def innovations(
    lines: LineTable, places: np.ndarray, covariances: np.ndarray
) -> tuple[Equations, np.ndarray]:
    """Every line's equations at every place, (kinds, places, lines), and the misses' variances."""
    back = offsets(places, lines.place)
    metres = np.maximum(np.sqrt(back[0] ** 2 + back[1] ** 2), 1e-3)
    bearing = np.degrees(np.arctan2(*offsets(lines.place, places))).T
    _, east, north = rows = equations(lines, bearing, -back / metres, metres)
    (ee, en), (_, nn) = covariances.transpose(1, 2, 0)[..., None]
    variances = np.maximum(east * (east * ee + 2 * north * en) + north * north * nn, 0)
    variances[0] += lines.variance
    variances[1:] += 1
    return rows, variances
