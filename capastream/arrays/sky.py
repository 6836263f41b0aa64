"""The part of a direction that an array can see."""

import numpy as np

from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.errors import InputError

# An extent below this, in radians of phase (rms), carries no usable information.
_FLAT = 0.05
# A solid array thinner than this cannot be trusted to tell above from below.
_THIN = 0.5


class Sky:
    """Direction cosines along the axes that an array spans: 1 for a line, 2 if flat, else 3.

    Scans, fits and tracks work on these `points`, where errors are Gaussian and nothing wraps or
    turns singular. Angles exist only at the output.
    """

    def __init__(
        self,
        positions: np.ndarray,
        weights: np.ndarray,
        wavenumber: float,
        heading_deg: float | None,
        elevation_deg: tuple[float, float] | None = None,
    ) -> None:
        self.heading_deg = heading_deg
        shares = weights / weights.sum()
        phases = wavenumber * (positions - shares @ positions)
        variances, vectors = np.linalg.eigh(phases.T * shares @ phases)
        extents, principal = np.sqrt(np.maximum(variances[::-1], 0)), vectors.T[::-1]
        self.dimensions = max(1, int(np.sum(extents > min(_FLAT, extents[0] * _FLAT))))
        self.sees_below = self.dimensions == 3 and extents[2] > _THIN
        self.axes = _line_axes(principal[0]) if self.dimensions == 1 else _plane_axes(principal[2])
        self.phases = np.ascontiguousarray(self.axes[: self.dimensions] @ phases.T)
        """(dimensions, nodes): a source at `point` has the phase `point @ phases`."""
        self.metric = 12 * (self.phases * shares @ self.phases.T) / (2 * np.pi) ** 2
        """Turns an offset between points into its squared length in beamwidths."""
        self.beamwidths = 1 / np.sqrt(np.diag(self.metric))
        """Along each axis: λ/L for a uniform aperture of length L."""
        self.widest_beam = float(np.linalg.eigvalsh(self.metric)[0] ** -0.5)
        upright = abs(self.axes[0, 2]) > 0.999
        self.has_azimuth = self.dimensions > 1 or not upright
        self.has_elevation = self.dimensions > 1 or upright
        self.elevation_deg: tuple[float, float] | None = None
        """The lowest and highest that a source can be, where that narrows the search."""
        if elevation_deg is not None:
            self._limit(*elevation_deg)
        self.fixed_elevation = self.elevation_deg is not None and len({*self.elevation_deg}) == 1

    def _limit(self, low: float, high: float) -> None:
        if not self.has_elevation:
            if not low <= 0 <= high:
                raise InputError(
                    "a level line of nodes takes every source to be at elevation 0; "
                    "leave out `elevation=`"
                )
            return
        self.elevation_deg = low, high
        if low < 0 and self.axes[2, 2] > 0.999:  # A level array, with sources under it.
            self.sees_below = self.dimensions == 3
            if self.dimensions == 2 and high <= 0:
                self.axes[2] *= -1

    def confine(self, points: np.ndarray) -> np.ndarray:
        """The nearest of (..., dimensions) `points` at which a source can be."""
        if self.elevation_deg is not None:
            azimuth, elevation = angles_deg(self.directions(points))
            return self.points(unit_vectors(azimuth, np.clip(elevation, *self.elevation_deg)))
        length = np.sqrt(np.vecdot(points, points))[..., None]
        return points / (length if self.dimensions == 3 else np.maximum(length, 1))

    def points(self, directions: np.ndarray) -> np.ndarray:
        return directions @ self.axes[: self.dimensions].T

    def directions(self, points: np.ndarray) -> np.ndarray:
        """Unit vectors for `points`, on the array's front side where it cannot tell."""
        length = np.sqrt((points * points).sum(axis=-1, keepdims=True))
        if self.dimensions == 3:
            return points / length @ self.axes
        unseen = np.sqrt(np.maximum(1 - length * length, 0))
        seen = points / np.maximum(length, 1) @ self.axes[: self.dimensions]
        return seen + unseen * self.axes[self.dimensions]

    def in_beamwidths(self, offsets: np.ndarray) -> np.ndarray:
        """The length of (..., dimensions) offsets between points, in beamwidths."""
        return np.sqrt(np.maximum((offsets @ self.metric * offsets).sum(axis=-1), 0))


def _facing(vector: np.ndarray, preference: tuple[int, ...]) -> np.ndarray:
    """`vector` or its opposite: positive along the first of these axes that it leans on."""
    lean = next(vector[axis] for axis in preference if abs(vector[axis]) > 0.02)
    return vector if lean > 0 else -vector


def _plane_axes(normal: np.ndarray) -> np.ndarray:
    normal = _facing(normal, (2, 0, 1))
    first = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
    first = first - normal * (first @ normal)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first), normal])


def _line_axes(along: np.ndarray) -> np.ndarray:
    along = _facing(along, (0, 1, 2))
    level = np.array([-along[1], along[0], 0.0]) if abs(along[2]) <= 0.999 else np.eye(3)[0]
    level = level - along * (level @ along)
    level = _facing(level / np.linalg.norm(level), (1, 0))
    return np.array([along, level, np.cross(along, level)])
