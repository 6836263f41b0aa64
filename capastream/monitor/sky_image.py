"""A spectrum as a picture of the sky: the zenith in the middle and the horizon at the rim."""

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.directions import unit_vectors
from capastream.dsp.manifold.grid import ScanGrid


class SkySamples:
    """A spectrum's levels in any directions."""

    def __init__(self, array: Array, directions: np.ndarray) -> None:
        grid, self._shape = ScanGrid(array), directions.shape[:-1]
        places = grid.places(array.sky.points(directions)).reshape(-1, 2)
        height, width, _ = grid.points.shape
        steps = np.array(list(np.ndindex(2, 2)))[:, None]
        rows, columns = np.moveaxis(np.floor(places).astype(int) + steps, -1, 0)
        self._corners = np.minimum(rows, height - 1) * width + columns % width
        # Bilinear in the values that a spectrum has, which end at the horizon.
        weights = np.where(steps, places % 1, 1 - places % 1).prod(axis=-1) + 1e-9
        weights *= np.linalg.norm(grid.points, axis=-1).ravel()[self._corners] <= 1 + 1e-9
        self._weights = (weights / np.maximum(weights.sum(axis=0), 1e-12)).astype(np.float32)

    def render(self, spectrum: np.ndarray) -> np.ndarray:
        corners = np.nan_to_num(spectrum).take(self._corners)
        return (corners * self._weights).sum(axis=0).reshape(self._shape)


class SkyImage(SkySamples):
    """Pixels run from +y at the top, and from −x at the left. Elevation is linear in radius."""

    def __init__(self, array: Array, size: int) -> None:
        x, y = np.meshgrid(np.linspace(-1, 1, size), np.linspace(1, -1, size))
        radius = np.hypot(x, y)
        self.inside = radius <= 1
        elevations = 90 * (1 - np.minimum(radius, 1))
        super().__init__(array, unit_vectors(np.degrees(np.arctan2(y, x)), elevations))


def only_elevation(array: Array) -> float | None:
    """That of every source, for a level line or a search of one elevation."""
    sky = array.sky
    if sky.fixed_elevation and sky.elevation_deg is not None:
        return sky.elevation_deg[0]
    return None if sky.has_elevation else 0.0
