"""The manifold of any steering model under any noise, with its derivatives taken numerically."""

from functools import cached_property
from itertools import product

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.noise import NoiseModel
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold

_NUDGE_BEAMWIDTHS = 1e-4


def manifold_of(
    array: Array, response: np.ndarray, grid: ScanGrid, noise: NoiseModel | None = None
) -> Manifold:
    """`noise` takes the place of the array's own model."""
    noise = noise or array.noise_model
    if array.pattern is None and noise.correlation is None:
        return Manifold(array, response, grid)
    return GeneralManifold(array, response, grid, noise)


class GeneralManifold(Manifold):
    def __init__(
        self, array: Array, response: np.ndarray, grid: ScanGrid, noise: NoiseModel
    ) -> None:
        super().__init__(array, response, grid)
        self._noise = noise
        self.common_offset = unit_rows(self.whitened(np.ones(array.nodes)))

    def whitened(self, waves: np.ndarray) -> np.ndarray:
        return self._noise.whiten(waves, self.element_gains)

    def steering(self, points: np.ndarray) -> np.ndarray:
        return unit_rows(self.whitened(self.array.response_at(points)))

    def beam_power(self, vectors: np.ndarray, taper: np.ndarray | None = None) -> np.ndarray:
        return self._unscaled_power(vectors, taper) / self._sizes

    def gram(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return numerical_gram(self, points, vectors)

    def beam_derivatives(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        def beams(offset: np.ndarray) -> np.ndarray:
            return self.steering(points + offset).conj() @ vectors.T

        nudge = _NUDGE_BEAMWIDTHS * min(1.0, self.beamwidths.min())
        nudges, width = nudge * np.eye(self.sky.dimensions), 2 * nudge
        slopes = [(beams(a) - beams(-a)) / width for a in nudges]
        bends = [
            (beams(a + b) - beams(a - b) - beams(b - a) + beams(-a - b)) / width**2
            for a, b in product(nudges, nudges)
        ]
        return np.stack([beams(0 * nudges[0]), *slopes, *bends], axis=-1)

    def _unscaled_power(self, vectors: np.ndarray, taper: np.ndarray | None = None) -> np.ndarray:
        if self._noise.correlation is not None:
            vectors = vectors @ self._noise.decorrelation(self.element_gains > 0).T
        return super().beam_power(vectors, taper)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The squared length of each grid point's whitened response."""
        sizes = self._unscaled_power(np.eye(len(self.element_gains)))
        return np.maximum(sizes, 1e-9 * sizes.max())


class DerivedManifold(Manifold):
    """One that is built on a `base`, and scans as that does."""

    def __init__(self, base: Manifold) -> None:
        super().__init__(base.array, base.element_gains, base.grid)
        self.base = base

    def beam_power(self, vectors: np.ndarray, taper: np.ndarray | None = None) -> np.ndarray:
        return self.base.beam_power(vectors, taper)

    def gram(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return numerical_gram(self, points, vectors)


def numerical_gram(manifold: Manifold, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`Manifold.gram`, by central differences of the steering vectors."""
    (sets, count, dimensions), nodes = points.shape, vectors.shape[1]
    nudges = _NUDGE_BEAMWIDTHS * np.minimum(1.0, manifold.beamwidths)
    offsets = np.vstack([np.zeros(dimensions), np.diag(nudges), -np.diag(nudges)])
    around = manifold.steering((points[:, :, None] + offsets).reshape(-1, dimensions))
    around = around.reshape(sets, count, len(offsets), nodes)
    ahead, behind = np.split(around[:, :, 1:], 2, axis=2)
    slopes = ((ahead - behind) / (2 * nudges[:, None])).reshape(sets, -1, nodes)
    data = np.broadcast_to(vectors, (sets, *vectors.shape))
    rows = np.concatenate([around[:, :, 0], slopes, data], axis=1)
    return rows.conj() @ rows.swapaxes(1, 2)


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
