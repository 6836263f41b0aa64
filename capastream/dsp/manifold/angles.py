"""Angles, their error bars and their rates, from points of the sky."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.jit import compiled
from capastream.dsp.common.results import Alias

# A range is told if its curvature is this many deviations from a plane wave's.
_RESOLVED = 3
# Six sweeps take a 3 × 3 matrix to rounding.
_JACOBI_TURNS = 18


def direction_fields(
    sky: Sky,
    points: np.ndarray,
    covariances: np.ndarray,
    aliases: Sequence[np.ndarray],
    curvatures: Sequence[tuple[float, float] | None],
) -> list[dict[str, Any]]:
    """The fields of `Direction` for each point. A curvature comes with its variance."""
    if not len(points):
        return []
    directions = []
    for source, row in enumerate(_table(sky, points, covariances).tolist()):
        fields = _named_angles(sky, *row[:2])
        if count := len(aliases[source]):
            lobes = _table(sky, aliases[source], covariances[source, None].repeat(count, axis=0))
            fields["aliases"] = [
                Alias(**_named_angles(sky, *lobe)) for lobe in lobes[:, :2].tolist()
            ]
            row[2:] = np.maximum(row[2:], lobes[:, 2:].max(axis=0)).tolist()  # To hold for all.
        fields["azimuth_std_deg"] = row[2] if sky.has_azimuth else None
        fields["elevation_std_deg"] = row[3] if sky.has_elevation else None
        curvature, variance = curvatures[source] or (0.0, 0.0)
        if curvature > _RESOLVED * math.sqrt(variance):
            fields |= {"range_m": 1 / curvature, "range_std_m": math.sqrt(variance) / curvature**2}
        directions.append(fields)
    return directions


def _table(sky: Sky, points: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    table = _angles_and_deviations(sky.axes, np.ascontiguousarray(points), covariances.copy())
    if sky.elevation_deg is not None:
        table[:, 1] = table[:, 1].clip(*sky.elevation_deg)
        table[:, 3] = np.minimum(table[:, 3], np.ptp(sky.elevation_deg) / 2)
    return table


def _named_angles(sky: Sky, azimuth: float, elevation: float) -> dict[str, Any]:
    heading = sky.heading_deg if sky.has_azimuth else None
    return {
        "azimuth_deg": azimuth if sky.has_azimuth else None,
        "elevation_deg": elevation if sky.has_elevation else None,
        "bearing_deg": None if heading is None else (heading - azimuth) % 360,
    }


def angle_rates(sky: Sky, points: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """(M, 2): the degrees of azimuth and elevation that each velocity covers in a unit of time."""
    rates = _rates(sky.axes, np.ascontiguousarray(points), np.ascontiguousarray(velocities))
    if sky.fixed_elevation:
        rates[:, 1] = 0
    return rates


@compiled("float64:2", "float64:1", "float64:1", "float64", brief=True)
def _angles(
    axes: np.ndarray, point: np.ndarray, offset: np.ndarray, share: float
) -> tuple[float, float]:
    """The azimuth and elevation of `point + share * offset`, placed as `Sky.directions` does."""
    x = y = z = square = 0.0
    for axis in range(3):
        if axis < len(point):
            along = point[axis] + share * offset[axis]
            square += along * along
        else:
            along = math.sqrt(max(1 - square, 0.0)) if axis == len(point) else 0.0
        x, y, z = x + along * axes[axis, 0], y + along * axes[axis, 1], z + along * axes[axis, 2]
    azimuth = math.degrees(math.atan2(y, x))
    return 180.0 if azimuth == -180 else azimuth, math.degrees(math.atan2(z, math.hypot(x, y)))


@compiled("float64", brief=True)
def _wrapped(degrees: float) -> float:
    return degrees - 360 * round(degrees / 360)


@compiled("out float64:2", "out float64:2", brief=True)
def _diagonalise(matrix: np.ndarray, directions: np.ndarray) -> None:
    """Jacobi's rotations, which leave the eigenvectors in the rows of `directions`."""
    size = len(matrix)
    for k in range(size * size):
        directions[k // size, k % size] = k // size == k % size
    for turn in range(_JACOBI_TURNS if size == 3 else size - 1):
        p, q = turn % size, (turn + 1) % size
        angle = math.atan2(2 * matrix[p, q], matrix[p, p] - matrix[q, q]) / 2
        c, s = math.cos(angle), math.sin(angle)
        for k in range(size):
            a, b, x, y = matrix[p, k], matrix[q, k], directions[p, k], directions[q, k]
            matrix[p, k], matrix[q, k] = c * a + s * b, c * b - s * a
            directions[p, k], directions[q, k] = c * x + s * y, c * y - s * x
        for k in range(size):
            a, b = matrix[k, p], matrix[k, q]
            matrix[k, p], matrix[k, q] = c * a + s * b, c * b - s * a


@compiled("float64:2", "float64:2", "out float64:3", brief=True)
def _angles_and_deviations(
    axes: np.ndarray, points: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """Deviations come from the angles two sigma out along each axis of the error ellipse.

    That equals the usual linearisation, but stays finite at the zenith and the horizon.
    """
    table, point = np.empty((len(points), 4)), np.empty(points.shape[1])
    directions = np.empty((len(point), len(point)))
    for m in range(len(points)):
        _diagonalise(covariances[m], directions)
        # Beyond the horizon, every probe would have the same elevation.
        length = 0.0
        for axis in range(len(point)):
            length = math.hypot(length, points[m, axis])
        for axis in range(len(point)):
            point[axis] = points[m, axis] / max(length, 1.0)
        centre = _angles(axes, point, point, 0.0)
        for angle in range(2):
            total = 0.0
            for k in range(len(point)):
                reach = 2 * math.sqrt(min(max(covariances[m, k, k], 0.0), 0.2))
                ahead = _angles(axes, point, directions[k], reach)[angle] - centre[angle]
                behind = _angles(axes, point, directions[k], -reach)[angle] - centre[angle]
                total += max(_wrapped(ahead) ** 2, _wrapped(behind) ** 2)
            table[m, angle], table[m, 2 + angle] = centre[angle], math.sqrt(total) / 2
    return table


@compiled("float64:2", "float64:2", "float64:2", brief=True)
def _rates(axes: np.ndarray, points: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    rates, moment = np.empty((len(points), 2)), 1e-3
    for m in range(len(points)):
        before = _angles(axes, points[m], velocities[m], -moment)
        after = _angles(axes, points[m], velocities[m], moment)
        for angle in range(2):
            rates[m, angle] = _wrapped(after[angle] - before[angle]) / (2 * moment)
    return rates
