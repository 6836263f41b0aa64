"""The noise model: a level for each node, plus fields whose coherence between nodes is known.

In bin b, the noise of the nodes after their `gains` G has the covariance

    σ_b² (I + Σₖ w_bk G Γₖ(f_b) G)

Each Γₖ depends only on the distance between two nodes, so none can stand for a plane wave. Cron and
Sherman, "Spatial-correlation functions for various noise models" (1962).
"""

import math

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
    decorrelation: np.ndarray | None = None
    """(bins or 1, N, N): the Hermitian matrices that then whiten it, if it is correlated."""


def coherences(array: Array, nodes: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(bins, 4, n, n): noise from all round, from the horizon and from overhead, and coupling."""
    offsets = array.positions[nodes, None] - array.positions[nodes]
    wavenumbers = 2 * math.pi / array.speed * frequencies[:, None, None]
    apart = wavenumbers * np.linalg.norm(offsets, axis=-1)
    level = np.maximum(wavenumbers * np.linalg.norm(offsets[..., :2], axis=-1), 1e-9)
    fields = np.sinc(apart / math.pi), scipy.special.j0(level), 2 * scipy.special.j1(level) / level
    coupling = np.cos(apart) / np.maximum(apart, 1) * (1 - np.eye(len(nodes)))
    return np.stack([*fields, coupling], axis=1)


def decorrelation(covariances: np.ndarray, live: np.ndarray) -> np.ndarray:
    """(bins, N, N), from the (bins, n, n) `covariances` of the `live` nodes after their gains."""
    matrices, nodes = np.zeros((len(covariances), len(live), len(live)), complex), live.nonzero()[0]
    matrices[:, nodes[:, None], nodes] = inverse_roots(covariances)
    return matrices


def inverse_roots(covariances: np.ndarray) -> np.ndarray:
    """Q^(−1/2) for each Q, once that is scaled to a mean eigenvalue of 1."""
    values, axes = np.linalg.eigh(covariances)
    values = np.maximum(values / values.mean(axis=1, keepdims=True), 1e-6)
    return np.asarray(axes / np.sqrt(values)[:, None] @ axes.conj().swapaxes(1, 2))
