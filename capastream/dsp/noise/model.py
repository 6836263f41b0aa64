"""The noise model: a level for each node, plus fields whose coherence between nodes is known.

In bin b, the noise of the nodes after their `gains` G has the covariance

    σ_b² (I + Σₖ w_bk G Γₖ(f_b) G)

Each Γₖ depends only on the distance between two nodes, so none can stand for a plane wave. Cron and
Sherman, "Spatial-correlation functions for various noise models" (1962).
"""

import math
from functools import lru_cache

import msgspec
import numpy as np
import scipy

from capastream.arrays.array import Array

FIELDS = 3
"""The first so many coherences are those of fields, whose power cannot be negative."""


class NoiseEstimate(msgspec.Struct, frozen=True):
    gains: np.ndarray
    """(N,): what multiplies each node to make its own noise equal. Zero masks the node."""
    response: np.ndarray
    """(N,): a unit wave's size after that. It differs where a level is due to a receiver's gain."""
    weights: np.ndarray | None = None
    """(bins, 4): the w_bk, if the noise is correlated."""


def coherences(array: Array, nodes: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(bins, 4, n, n): noise from all round, from the horizon and from overhead, and coupling."""
    offsets = array.positions[nodes, None] - array.positions[nodes]
    wavenumbers = 2 * math.pi / array.speed * frequencies[:, None, None]
    apart = wavenumbers * np.linalg.norm(offsets, axis=-1)
    level = np.maximum(wavenumbers * np.linalg.norm(offsets[..., :2], axis=-1), 1e-9)
    fields = np.sinc(apart / math.pi), scipy.special.j0(level), 2 * scipy.special.j1(level) / level
    coupling = np.cos(apart) / np.maximum(apart, 1) * (1 - np.eye(len(nodes)))
    return np.stack([*fields, coupling], axis=1)


def decorrelation(
    array: Array, noise: NoiseEstimate, frequencies: np.ndarray, widths: np.ndarray
) -> np.ndarray | None:
    """(bins or 1, N, N): the Hermitian matrices that whiten the noise after the gains, if any do.

    A covariance that the array states, for all frequencies or for each, takes the model's place.
    """
    if array.noise_model.correlation is not None:
        return array.noise_model.decorrelation(noise.gains > 0)[None]
    if noise.weights is None and array.noise_spectrum is None:
        return None
    weights = np.empty(0) if noise.weights is None else noise.weights
    return _decorrelation(
        array, *(part.tobytes() for part in (noise.gains, weights, frequencies, widths))
    )


@lru_cache(maxsize=2)
def _decorrelation(array: Array, *packed: bytes) -> np.ndarray:
    gains, weights, frequencies, widths = map(np.frombuffer, packed)
    live = np.flatnonzero(gains)
    scales = np.outer(gains[live], gains[live])
    if array.noise_spectrum is not None:
        covariances = array.noise_spectrum.within(frequencies, widths)[0]
        covariances = covariances[:, live[:, None], live] * scales
    else:
        shapes = coherences(array, live, frequencies)
        shared = np.einsum("bk,bkij->bij", weights.reshape(shapes.shape[:2]), shapes)
        covariances = np.eye(len(live)) + shared * scales
    matrices = np.zeros((len(frequencies), array.nodes, array.nodes), complex)
    matrices[:, live[:, None], live] = inverse_roots(covariances)[0]
    return matrices


def inverse_roots(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q^(−1/2) for each Q, scaled to a mean eigenvalue of 1; and those eigenvalues."""
    values, axes = np.linalg.eigh(covariances)
    values = np.maximum(values / values.mean(axis=1, keepdims=True), 1e-6)
    return axes / np.sqrt(values)[:, None] @ axes.conj().swapaxes(1, 2), values
