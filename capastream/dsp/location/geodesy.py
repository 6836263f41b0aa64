"""Bearings and distances on the WGS 84 ellipsoid, with no map projection to distort them."""

import math
from typing import NamedTuple

import numpy as np
from pyproj import Geod

_ELLIPSOID = Geod(ellps="WGS84")
EARTH_RADIUS = 6_371_000.0


class Place(NamedTuple):
    latitude_deg: float
    longitude_deg: float


class Path(NamedTuple):
    """The shortest one between two places."""

    bearing: float
    final_bearing: float
    metres: float


def wrapped(degrees: float) -> float:
    """From −180 to 180."""
    return (degrees + 180) % 360 - 180


def path(start: Place, end: Place) -> Path:
    bearing, back, metres = _ELLIPSOID.inv(start[1], start[0], end[1], end[0])
    return Path(bearing, back + 180, metres)


def along(start: Place, bearing: float, metres: float) -> Place:
    longitude, latitude, _ = _ELLIPSOID.fwd(start[1], start[0], bearing, metres)
    return Place(latitude, longitude)


def moved(start: Place, east: float, north: float) -> Place:
    return along(start, math.degrees(math.atan2(east, north)), math.hypot(east, north))


def east_north(bearing: float) -> np.ndarray:
    return np.array([math.sin(math.radians(bearing)), math.cos(math.radians(bearing))])


def offset(start: Place, end: Place) -> np.ndarray:
    """The metres east and north that `moved` would take."""
    way = path(start, end)
    return way.metres * east_north(way.bearing)


def between(start: Place, end: Place, share: float) -> Place:
    way = path(start, end)
    return along(start, way.bearing, share * way.metres)


def ellipse(covariance: np.ndarray) -> tuple[float, float, float]:
    """The major and minor deviations of (east, north) errors, and the first one's bearing."""
    (minor, major), axes = np.linalg.eigh(covariance)
    return math.sqrt(major), math.sqrt(max(minor, 0)), math.degrees(math.atan2(*axes[:, 1])) % 180
