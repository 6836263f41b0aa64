"""Bearings and distances on the WGS 84 ellipsoid, with no map projection to distort them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyproj import Geod

_ELLIPSOID = Geod(ellps="WGS84")
EARTH_RADIUS = 6_371_000.0
_Angle = TypeVar("_Angle", float, np.ndarray)


class Place(NamedTuple):
    latitude_deg: float
    longitude_deg: float


class Path(NamedTuple):
    """The shortest one between two places."""

    bearing: float
    final_bearing: float
    metres: float


def wrapped(degrees: _Angle) -> _Angle:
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


def between(start: Place, end: Place, share: float) -> Place:
    way = path(start, end)
    return along(start, way.bearing, share * way.metres)


def paths(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`path` for each row of two (n, 2) arrays of places."""
    bearing, back, metres = _each(_ELLIPSOID.inv, *starts.T[::-1], *ends.T[::-1])
    return bearing, back + 180, metres


def all_moved(starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`moved` for each row of (n, 2) places and of (n, 2) metres east and north."""
    bearings, metres = np.degrees(np.arctan2(*steps.T)), np.hypot(*steps.T)
    longitudes, latitudes, _ = _each(_ELLIPSOID.fwd, *starts.T[::-1], bearings, metres)
    return np.column_stack([latitudes, longitudes])


def _each(solver: Callable[..., Any], *columns: np.ndarray) -> np.ndarray:
    # pyproj converts an array of one element to a scalar, which NumPy has deprecated.
    arguments = [column.tolist() if len(column) == 1 else column for column in columns]
    return np.array(solver(*arguments))


def offsets(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The metres east and north from each of m places to each of n, with shape (2, m, n).

    Taken along normal sections, which is ten times quicker than along geodesics. It is for gating:
    within 100 km the error is under 10⁻⁵ of the distance, and within 10,000 km under 1 %.
    """
    axes, origins = _frames(starts)
    east, north, up = axes @ _frames(ends)[1].T - np.vecdot(axes, origins)[..., None]
    level = np.sqrt(east * east + north * north) + 1e-9
    scale = EARTH_RADIUS * np.arctan2(level, EARTH_RADIUS + up) / level
    return np.stack([east * scale, north * scale])


def _frames(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Earth-centred coordinates of the east, north and up axes, (3, n, 3), and of the places."""
    (sin_lat, sin_lon), (cos_lat, cos_lon) = np.sin(turn := np.radians(places.T)), np.cos(turn)
    axes = np.array(
        [
            [-sin_lon, cos_lon, 0 * sin_lon],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    ).transpose(0, 2, 1)
    radii = _ELLIPSOID.a / np.sqrt(1 - _ELLIPSOID.es * sin_lat**2)
    return axes, axes[2] * radii[:, None] * [1, 1, 1 - _ELLIPSOID.es]


def mahalanobis(apart: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The Mahalanobis lengths of offsets (2, ...), under covariances (..., 2, 2)."""
    (east, north), own = apart, covariances[..., 0, 0]
    slope = covariances[..., 0, 1] / own
    rest = np.maximum(covariances[..., 1, 1] - slope * slope * own, 1e-15 * own)
    return np.sqrt(east**2 / own + (north - slope * east) ** 2 / rest)


def ellipse(covariance: np.ndarray) -> tuple[float, float, float]:
    """The major and minor deviations of (east, north) errors, and the first one's bearing."""
    (minor, major), axes = np.linalg.eigh(covariance)
    return math.sqrt(major), math.sqrt(max(minor, 0)), math.degrees(math.atan2(*axes[:, 1])) % 180
