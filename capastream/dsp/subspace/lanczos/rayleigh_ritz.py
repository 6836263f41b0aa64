"""Eigenpairs within a basis, from its rows and their products under the covariance."""

from typing import NamedTuple

import numpy as np


class NoiseFloor(NamedTuple):
    """`NoiseFloors`, for one bin."""

    rank: int
    noise: float
    threshold: float
    snapshots: float


class Solution(NamedTuple):
    """`Eigenpairs`, for one bin."""

    values: np.ndarray
    vectors: np.ndarray
    shares: np.ndarray
    floor: NoiseFloor


def falling_pairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Hermitian `matrix`, and its eigenvectors as rows."""
    values, columns = np.linalg.eigh(matrix)
    return values[::-1], columns.T[::-1]


def rayleigh_ritz(basis: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, ...]:
    """Ritz values, the rows that mix the basis into their vectors, residuals and their energies."""
    projected = basis.conj() @ products.T
    values, rotation = falling_pairs((projected + projected.conj().T) * 0.5)
    residuals = rotation @ products - (values[:, None] * rotation) @ basis
    return values, rotation, residuals, np.vecdot(residuals, residuals).real


def power_step(
    values: np.ndarray, rotation: np.ndarray, products: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's eigenpairs (λ, e) within Zᴴ times the first `count` Ritz vectors.

    Returns λ, the eigenfunctions Z e / √λ, and the rows that mix Zᴴ·basis into e.
    """
    scaled = _over_roots(values[:count], rotation[:count])
    factor = scaled @ products
    refined, turn = falling_pairs(factor.conj() @ factor.T)
    return refined, _over_roots(refined, turn) @ factor, turn @ scaled


def _over_roots(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each row over the root of its eigenvalue, raised to where that is safe to divide by."""
    return rows * np.maximum(values, max(1e-12 * values[0], 1e-300))[:, None] ** -0.5
