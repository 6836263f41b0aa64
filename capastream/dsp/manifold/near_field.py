"""Spherical waves. A source's last coordinate is its wavefront's curvature: one over its range."""

import math

import numpy as np

from capastream.arrays.array import Array

# In radii of the array. Any nearer, and a source would be among the nodes.
_NEAREST = 1.2


class Wavefronts:
    """Ranges are from the origin if they are to be `reported`, and else from the array's centre."""

    def __init__(self, array: Array, reported: bool) -> None:
        sky, shares = array.sky, array.whitening**2 / (array.whitening**2).sum()
        places = array.positions @ sky.axes[: sky.dimensions].T
        centre = shares @ places
        # Surveyed positions can have their origin far away, where no range would mean much.
        if not reported or np.linalg.norm(centre) > np.linalg.norm(np.ptp(places, axis=0)):
            places = places - centre
        self._wavenumber, self.reported = array.wavenumber, reported
        self._places, self._squares = places, np.vecdot(places, places)
        self.sharpest = 1 / (_NEAREST * math.sqrt(self._squares.max()))
        # Seen from a slant, even a ring's nodes differ in their squared offsets.
        offsets = self._squares - places[:, 0] ** 2 / 2
        spread = math.sqrt(shares @ (offsets - shares @ offsets) ** 2)
        self.depth = array.wavelength / (math.sqrt(3) * max(spread, 1e-3 * self._squares.max()))
        """The depth of focus: the change of curvature that matches one beamwidth."""

    def over_plane(self, points: np.ndarray, scales: np.ndarray | float) -> np.ndarray:
        """(..., N): a spherical wave over a plane one, in a form that is exact at no curvature."""
        along, curvature = points[..., :-1] @ self._places.T, points[..., -1:]
        lead = 2 * along - curvature * self._squares
        distances = np.sqrt(np.maximum(1 - curvature * lead, 1e-4))  # In ranges.
        phases = self._wavenumber * scales * (lead / (1 + distances) - along)
        return np.asarray(np.exp(1j * phases) / distances)
