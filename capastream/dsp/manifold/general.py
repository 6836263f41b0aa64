"""The manifold of any steering model under any noise, with its derivatives taken numerically."""

from functools import cached_property
from itertools import product

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold, curvature_phases

_NUDGE_BEAMWIDTHS = 1e-4


def manifold_of(array: Array, response: np.ndarray, grid: ScanGrid) -> Manifold:
    plain = array.pattern is None and array.noise_model.correlation is None
    return (Manifold if plain else GeneralManifold)(array, response, grid)


class GeneralManifold(Manifold):
    def __init__(self, array: Array, response: np.ndarray, grid: ScanGrid) -> None:
        super().__init__(array, response, grid)
        self._array = array
        self._nudge = _NUDGE_BEAMWIDTHS * min(1.0, self.sky.beamwidths.min())
        self.common_offset = _unit(self._whitened(np.ones(array.nodes)))

    def steering(self, points: np.ndarray) -> np.ndarray:
        return _unit(self._whitened(self._array.response_at(points)))

    def beam_power(self, vectors: np.ndarray) -> np.ndarray:
        return self._unscaled_power(vectors) / self._sizes

    def gram(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        sets, nodes = len(points), vectors.shape[1]
        nudges = self._nudge * np.eye(self.sky.dimensions)
        around = self.steering(points[:, :, None] + np.vstack([0 * nudges[:1], nudges, -nudges]))
        ahead, behind = np.split(around[:, :, 1:], 2, axis=2)
        slopes = (ahead - behind).reshape(sets, -1, nodes) / (2 * self._nudge)
        data = np.broadcast_to(vectors, (sets, *vectors.shape))
        rows = np.concatenate([around[:, :, 0], slopes, data], axis=1)
        return rows.conj() @ rows.swapaxes(1, 2)

    def beam_derivatives(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        def beams(offset: np.ndarray) -> np.ndarray:
            return self.steering(points + offset).conj() @ vectors.T

        nudges, width = self._nudge * np.eye(self.sky.dimensions), 2 * self._nudge
        slopes = [(beams(a) - beams(-a)) / width for a in nudges]
        bends = [
            (beams(a + b) - beams(a - b) - beams(b - a) + beams(-a - b)) / width**2
            for a, b in product(nudges, nudges)
        ]
        return np.stack([beams(0 * nudges[0]), *slopes, *bends], axis=-1)

    def curvature(self, point: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, float]:
        waves = self._array.response_at(path)
        whitened = self._whitened(waves)
        sizes = np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-150)
        bends = self._whitened(1j * curvature_phases(self.sky, point) * waves) / sizes
        bends -= whitened * np.vecdot(whitened, bends)[:, None] / sizes**2
        return bends, float(np.mean(np.vecdot(bends, bends).real))

    def _whitened(self, waves: np.ndarray) -> np.ndarray:
        return self._array.noise_model.whiten(waves, self.element_gains)

    def _unscaled_power(self, vectors: np.ndarray) -> np.ndarray:
        noise = self._array.noise_model
        if noise.correlation is not None:
            vectors = vectors @ noise.decorrelation(self.element_gains > 0).T
        return super().beam_power(vectors)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The squared length of each grid point's whitened response."""
        sizes = self._unscaled_power(np.eye(len(self.element_gains)))
        return np.maximum(sizes, 1e-9 * sizes.max())


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
