"""Passes over raw snapshots. The compiled ones read them as rows of interleaved float32."""

import numpy as np

from capastream.dsp.common.jit import compiled

# So many are still in the last cache when a product reads them for the second time.
_BLOCK_SAMPLES = 250_000
# BLAS copies its operands for a matrix product, which takes longer than so many with vectors.
_SEPARATE_VECTORS = 3


def snapshot_energies(snapshots: np.ndarray) -> np.ndarray:
    """Σ |x|² of each snapshot; NaN or Inf where it holds one."""
    energies = np.empty(len(snapshots))
    _row_energies(snapshots.view(np.float32), energies)
    return energies


def node_moments(snapshots: np.ndarray) -> np.ndarray:
    """(2, nodes): Σ x and Σ |x|² of each node."""
    moments = np.zeros((2, snapshots.shape[1]), complex)
    _add_moments(snapshots.view(np.float32), moments)
    return moments


def node_energies(snapshots: np.ndarray) -> np.ndarray:
    """Σ |x|² of each node."""
    return node_moments(snapshots)[1].real


def thin_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, for a few rows."""
    if len(rows) <= _SEPARATE_VECTORS:
        return np.asarray((rows[:, None] @ matrix)[:, 0])
    return np.asarray(rows @ matrix if matrix.flags.c_contiguous else (matrix.T @ rows.T).T)


def covariance_product(
    snapshots: np.ndarray, gain: np.ndarray, vectors: np.ndarray, size: float, precision: type
) -> np.ndarray:
    """Σ z (zᴴ v) for each of the `vectors`, where z is a snapshot times `gain`.

    The snapshots' `size` is the scale that keeps single precision from over- or underflowing.
    """
    tests, total = (vectors * gain).conj().astype(precision), np.zeros(vectors.shape, complex)
    step = max(32, _BLOCK_SAMPLES // len(gain))
    for first in range(0, len(snapshots) if size else 0, step):
        block: np.ndarray = snapshots[first : first + step].astype(precision, copy=False)
        weights = thin_product(tests, block.T).conj() / np.float64(size)
        total += thin_product(weights.astype(precision), block)
    return total * (gain * size)


@compiled("float32:2", "out float64:1")
def _row_energies(rows: np.ndarray, energies: np.ndarray) -> None:
    for t in range(len(rows)):
        row, total = rows[t], 0.0
        for i in range(len(row)):
            total += np.float64(row[i]) ** 2
        energies[t] = total


@compiled("float32:2", "out complex128:2")
def _add_moments(rows: np.ndarray, moments: np.ndarray) -> None:
    """Four snapshots at a time, to share each store of a sum."""
    count, width = rows.shape
    sums, energies = np.zeros(width), np.zeros(width)
    for t in range(0, count - 3, 4):
        first, second, third, fourth = rows[t], rows[t + 1], rows[t + 2], rows[t + 3]
        for i in range(width):
            a, b = np.float64(first[i]), np.float64(second[i])
            c, d = np.float64(third[i]), np.float64(fourth[i])
            sums[i] += a + b + c + d
            energies[i] += a * a + b * b + c * c + d * d
    for t in range(count - count % 4, count):
        for i in range(width):
            sums[i] += rows[t, i]
            energies[i] += np.float64(rows[t, i]) ** 2
    for n in range(width // 2):
        moments[0, n] += complex(sums[2 * n], sums[2 * n + 1])
        moments[1, n] += energies[2 * n] + energies[2 * n + 1]
