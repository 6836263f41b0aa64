"""A spectrum as a picture of the sky: the zenith in the middle and the horizon at the rim."""

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.directions import unit_vectors
from capastream.dsp.scan import ScanGrid


class SkyMap:
    """Pixels run from +y at the top, and from −x at the left. Elevation is linear in radius."""

    def __init__(self, array: Array, size: int) -> None:
        x, y = np.meshgrid(np.linspace(-1, 1, size), np.linspace(1, -1, size))
        radius = np.hypot(x, y)
        self.inside = radius <= 1
        directions = unit_vectors(np.degrees(np.arctan2(y, x)), 90 * (1 - np.minimum(radius, 1)))
        places = ScanGrid(array).places(array.sky.points(directions))
        self._corners, self._fractions = np.floor(places).astype(int), places % 1

    def render(self, spectrum: np.ndarray) -> np.ndarray:
        """Bilinear in the values that the spectrum has, which end at the horizon."""
        total, weights = np.zeros((2, *self.inside.shape))
        for step in np.ndindex(2, 2):
            rows, columns = np.moveaxis(self._corners + step, -1, 0)
            values = spectrum[np.minimum(rows, len(spectrum) - 1), columns % spectrum.shape[1]]
            weight = np.where(step, self._fractions, 1 - self._fractions).prod(axis=-1) + 1e-9
            total += weight * np.nan_to_num(values)
            weights += weight * np.isfinite(values)
        return total / np.maximum(weights, 1e-12)
