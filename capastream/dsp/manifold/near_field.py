"""Spherical waves. A source's last coordinate is its wavefront's curvature: one over its range."""

import math

import numpy as np
import scipy

from capastream.dsp.manifold.general import DerivedManifold, unit_rows
from capastream.dsp.manifold.steering import Manifold

# In radii of the array. Any nearer, and a source would be among the nodes.
_NEAREST = 1.2
_FOCI_PER_DEPTH = 3
# Each is a scan, and they go from the farthest in.
_ASKED_FOCI, _UNASKED_FOCI = 64, 6


class NearFieldManifold(DerivedManifold):
    """Ranges are from the origin if they were `asked` for, and else from the array's centre."""

    def __init__(self, base: Manifold, asked: bool) -> None:
        super().__init__(base)
        self._foci = _ASKED_FOCI if asked else _UNASKED_FOCI
        sky, shares = self.sky, self.element_gains**2
        places = self.array.positions @ sky.axes[: sky.dimensions].T
        centre = shares @ places
        # Surveyed positions can have their origin far away, where no range would mean much.
        if not asked or np.linalg.norm(centre) > np.linalg.norm(np.ptp(places, axis=0)):
            places = places - centre
        self._places, self._squares = places, np.vecdot(places, places)
        self._sharpest = 1 / (_NEAREST * math.sqrt(self._squares.max()))
        # Seen from a slant, even a ring's nodes differ in their squared offsets.
        offsets = self._squares - places[:, 0] ** 2 / 2
        spread = math.sqrt(shares @ (offsets - shares @ offsets) ** 2)
        depth = self.array.wavelength / (math.sqrt(3) * max(spread, 1e-3 * self._squares.max()))
        self.metric = scipy.linalg.block_diag(sky.metric, depth**-2)
        self.beamwidths = np.append(sky.beamwidths, depth)

    def steering(self, points: np.ndarray) -> np.ndarray:
        waves = self.array.response_at(points[:, :-1]) * self._bending(points)
        return unit_rows(self.base.whitened(waves))

    def confine(self, points: np.ndarray) -> np.ndarray:
        curvatures = points[:, -1:].clip(-self._sharpest, self._sharpest)
        return np.hstack([self.sky.confine(points[:, :-1]), curvatures])

    def focus(self, vectors: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The direction and curvature near `point` whose beam holds the most of `vectors`."""
        curvatures = np.arange(self._foci) * (self.beamwidths[-1] / _FOCI_PER_DEPTH)
        curvatures = curvatures[curvatures < self._sharpest]
        trials = np.column_stack([np.tile(point, (len(curvatures), 1)), curvatures])
        best, highest = trials[0], 0.0
        for curvature, bending in zip(curvatures, self._bending(trials), strict=True):
            power = self.beam_power(vectors, bending.conj() / abs(bending))
            if power.max() > highest:
                place = np.unravel_index(power.argmax(), power.shape)
                best, highest = np.append(self.grid.points[place], curvature), power.max()
        return best

    def _bending(self, points: np.ndarray) -> np.ndarray:
        """A spherical wave over a plane one."""
        phases, distances = self.bends(points)
        return np.exp(1j * phases) / distances

    def bends(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its phase, in a form that stays exact as the curvature ends, and each node's distance."""
        along, curvature = points[:, :-1] @ self._places.T, points[:, -1:]
        lead = 2 * along - curvature * self._squares
        distances = np.sqrt(np.maximum(1 - curvature * lead, 1e-4))  # In ranges.
        return self.array.wavenumber * (lead / (1 + distances) - along), distances


def far_field(manifold: Manifold) -> Manifold:
    return manifold.base if isinstance(manifold, NearFieldManifold) else manifold
