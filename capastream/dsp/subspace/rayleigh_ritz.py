"""Eigenpairs within a basis, from its rows and their products under the covariance."""

import numpy as np

from capastream.dsp.common.jit import compiled


@compiled("complex128:2", "complex128:2", brief=True)
def _falling_pairs(rows: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the Hermitian `rows`* `products`ᵀ, and its eigenvectors as rows."""
    size = len(rows)
    conjugates = np.empty(rows.shape, np.complex128)
    for k in range(size):
        for n in range(rows.shape[1]):
            conjugates[k, n] = rows[k, n].conjugate()
    product = np.dot(conjugates, products.T)
    for i in range(size):
        for j in range(i + 1):
            product[i, j] = (product[i, j] + product[j, i].conjugate()) * 0.5
            product[j, i] = product[i, j].conjugate()
    rising, columns = np.linalg.eigh(product)
    values, vectors = np.empty(size), np.empty((size, size), np.complex128)
    for i in range(size):
        values[i] = rising[size - 1 - i]
        for j in range(size):
            vectors[i, j] = columns[j, size - 1 - i]
    return values, vectors


@compiled("complex128:2", "complex128:2")
def rayleigh_ritz(basis: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, ...]:
    """Ritz values, the rows that mix the basis into their vectors, residuals and their energies."""
    values, rotation = _falling_pairs(basis, products)
    vectors, residuals = np.dot(rotation, basis), np.dot(rotation, products)
    energies = np.empty(len(values))
    for k in range(len(values)):
        energy = 0.0
        for n in range(basis.shape[1]):
            residuals[k, n] -= values[k] * vectors[k, n]
            energy += residuals[k, n].real ** 2 + residuals[k, n].imag ** 2
        energies[k] = energy
    return values, rotation, residuals, energies


@compiled("float64:1", "complex128:2", brief=True)
def _over_roots(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each row over the root of its eigenvalue, raised to where that is safe to divide by."""
    scaled = np.empty(rows.shape, np.complex128)
    for k in range(len(rows)):
        scale = 1 / np.sqrt(max(values[k], 1e-12 * values[0], 1e-300))
        for n in range(rows.shape[1]):
            scaled[k, n] = rows[k, n] * scale
    return scaled


@compiled("float64:1", "complex128:2", "complex128:2", "int64", brief=True)
def power_step(
    values: np.ndarray, rotation: np.ndarray, products: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's eigenpairs (λ, e) within Zᴴ times the first `count` Ritz vectors.

    Returns λ, the eigenfunctions Z e / √λ, and the rows that mix Zᴴ·basis into e.
    """
    scaled = _over_roots(values, rotation[:count])
    if count == 0:
        return np.empty(0), np.empty((0, products.shape[1]), np.complex128), scaled
    factor = np.dot(scaled, products)
    refined, turn = _falling_pairs(factor, factor)
    return refined, np.dot(_over_roots(refined, turn), factor), np.dot(turn, scaled)
