"""Spherically isotropic ambient noise, behind a combiner.

A beam at the sky receives more of it than random phases do, so wherever one pointed it would pass
for a source. A look's noise is therefore σ²(I + β T Γ Tᴴ), where Γ is that field's coherence
between the nodes. β maximises the likelihood, in which eigenvalues over the threshold are free.
"""

import dataclasses
from functools import lru_cache

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.manifold.manifold import fingerprint
from capastream.dsp.subspace.combined.floors import pooled_floors
from capastream.dsp.subspace.combined.looks import Looks
from capastream.dsp.subspace.eigensolver import Request

# Γ has a value for each pair of them.
_MOST_NODES = 2500
# β is the ambient noise over the rest, in a beam at broadside. These are tried first.
_LEVELS = (0.25, 2.0, 16.0, 128.0)
_HALVINGS = 4


def with_ambient_whitened(looks: Looks, array: Array, request: Request) -> Looks:
    """The same looks, unless a likelihood ratio test finds such noise."""
    counted = looks.counts > 2 * looks.dimensions
    if array.nodes > _MOST_NODES or not counted.any():
        return looks
    gains, axes = np.linalg.eigh(_field_of(array).received_by(looks.transforms))
    gains, rotated = np.maximum(gains, 0), axes.conj().mT @ looks.covariances @ axes
    is_used = np.arange(gains.shape[1]) < looks.dimensions[:, None]

    def cost(level: float) -> float:
        scales = (1 + level * gains) ** -0.5
        values = np.linalg.eigvalsh(rotated * scales[:, None] * scales[..., None])[:, ::-1]
        floors = pooled_floors(looks, request, values)
        ratios = np.minimum(values, floors.thresholds[:, None]) / floors.noise[:, None]
        ratios = np.where(is_used, np.maximum(ratios, 1e-9), 1)
        return float(looks.counts * counted @ (ratios - 1 - np.log(ratios)).sum(axis=1))

    limit = cost(0.0) - critical_value(0.5, SIGNIFICANCE)
    least, level = min((cost(each), each) for each in _LEVELS)
    if least > limit:
        return looks
    step = _LEVELS[1] / _LEVELS[0]
    for _ in range(_HALVINGS):
        step **= 0.5
        trials = [(cost(each), each) for each in (level / step, level * step)]
        least, level = min((least, level), *trials)
    roots = axes * ((1 + level * gains) ** -0.5)[:, None] @ axes.conj().mT * is_used[..., None]
    return dataclasses.replace(
        looks,
        samples=looks.samples @ roots.mT,
        matrices=roots @ looks.matrices,
        transforms=roots @ looks.transforms,
    )


class _AmbientField:
    def __init__(self, array: Array) -> None:
        apart = scipy.spatial.distance.cdist(array.positions, array.positions)
        coherence, areas = np.sinc(2 * apart / array.wavelength), array.weights
        broadside = areas @ coherence @ areas / (areas.sum() if array.noise == "field" else 1)
        self._coherence = (coherence / broadside).astype(np.float32)
        self._received: dict[bytes, np.ndarray] = {}

    def received_by(self, transforms: np.ndarray) -> np.ndarray:
        """T Γ Tᴴ for each T. Those of the last window are kept."""
        keys, known = list(map(fingerprint, transforms)), dict(self._received)
        for key, matrix in zip(keys, transforms, strict=True):
            if key not in known:
                parts = np.vstack([matrix.real, matrix.imag]).astype(np.float32) @ self._coherence
                known[key] = (parts[: len(matrix)] + 1j * parts[len(matrix) :]) @ matrix.conj().T
        self._received = {key: known[key] for key in keys}
        return np.array([known[key] for key in keys])


_field_of = lru_cache(maxsize=2)(_AmbientField)
