"""Compiled passes over raw snapshots, which are read as rows of interleaved float32.

They take four snapshots at a time, to share each load of a test vector and each store of a sum.
"""

import numpy as np

from capastream.dsp.common.jit import compiled

# Snapshots that stay in the second-level cache while every test vector is run over them.
_BLOCK_VALUES = 60_000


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


def add_covariance_product(
    snapshots: np.ndarray,
    gain: np.ndarray,
    moments: np.ndarray,
    test_vectors: np.ndarray,
    products: np.ndarray,
    slot: int,
) -> None:
    """Add Σ z (zᴴ p) to products[test vector , slot], where z is a snapshot times `gain`.

    The snapshots' `moments` give the scale that keeps single precision from over- or underflowing.
    """
    _add_product(snapshots.view(np.float32), gain, moments, test_vectors, products, slot)


@compiled("float32:2", "out float64:1")
def _row_energies(rows: np.ndarray, energies: np.ndarray) -> None:
    for t in range(len(rows)):
        row, total = rows[t], 0.0
        for i in range(len(row)):
            total += np.float64(row[i]) ** 2
        energies[t] = total


@compiled("float32:2", "out complex128:2")
def _add_moments(rows: np.ndarray, moments: np.ndarray) -> None:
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


@compiled("float32:2", "float32:1", "float32:1", "float64", "out float32:2")
def _weigh(rows: np.ndarray, p: np.ndarray, q: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Each row's scaled dot products with `p` and `q`; zero for those that pad the last four."""
    last = len(rows) - 1
    for t in range(0, len(rows), 4):
        a, b, c, d = rows[t], rows[min(t + 1, last)], rows[min(t + 2, last)], rows[min(t + 3, last)]
        ap = aq = bp = bq = cp = cq = dp = dq = np.float32(0)
        for i in range(len(p)):
            ap, aq = ap + a[i] * p[i], aq + a[i] * q[i]
            bp, bq = bp + b[i] * p[i], bq + b[i] * q[i]
            cp, cq = cp + c[i] * p[i], cq + c[i] * q[i]
            dp, dq = dp + d[i] * p[i], dq + d[i] * q[i]
        for j, (with_p, with_q) in enumerate(((ap, aq), (bp, bq), (cp, cq), (dp, dq))):
            factor = scale if t + j <= last else 0.0
            out[t + j, 0], out[t + j, 1] = factor * with_p, factor * with_q


@compiled("float32:2", "float32:2", "out float32:1", "out float32:1")
def _add_weighted(rows: np.ndarray, weights: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    last = len(rows) - 1
    for t in range(0, len(rows), 4):
        a, b, c, d = rows[t], rows[min(t + 1, last)], rows[min(t + 2, last)], rows[min(t + 3, last)]
        ap, bp, cp, dp = weights[t, 0], weights[t + 1, 0], weights[t + 2, 0], weights[t + 3, 0]
        aq, bq, cq, dq = weights[t, 1], weights[t + 1, 1], weights[t + 2, 1], weights[t + 3, 1]
        for i in range(len(y)):
            ai, bi, ci, di = a[i], b[i], c[i], d[i]
            y[i] += ap * ai + bp * bi + cp * ci + dp * di
            z[i] += aq * ai + bq * bi + cq * ci + dq * di


@compiled("float32:2", "float64:1", "complex128:2", "complex128:2", "out complex128:3", "int64")
def _add_product(
    rows: np.ndarray,
    gain: np.ndarray,
    moments: np.ndarray,
    test_vectors: np.ndarray,
    products: np.ndarray,
    slot: int,
) -> None:
    (count, nodes), energy = test_vectors.shape, 0.0
    for n in range(nodes):
        energy += moments[1, n].real * gain[n] ** 2
    if energy == 0:
        return
    # Re(xᴴp) and Im(xᴴp) are real dot products of x with p and with −jp, which vectorise.
    real = np.empty((2 * count, 2 * nodes), np.float32)
    for k in range(count):
        for n in range(nodes):
            re, im = test_vectors[k, n].real * gain[n], test_vectors[k, n].imag * gain[n]
            real[2 * k, 2 * n], real[2 * k, 2 * n + 1] = re, im
            real[2 * k + 1, 2 * n], real[2 * k + 1, 2 * n + 1] = im, -re
    block = 4 * max(1, _BLOCK_VALUES // (8 * nodes))
    weights = np.empty((block, 2), np.float32)
    size, sums = np.sqrt(energy), np.zeros((2 * count, 2 * nodes), np.float32)
    for first in range(0, len(rows), block):
        for k in range(0, 2 * count, 2):
            _weigh(rows[first : first + block], real[k], real[k + 1], 1 / size, weights)
            _add_weighted(rows[first : first + block], weights, sums[k], sums[k + 1])
    for k in range(count):
        y, z, product = sums[2 * k], sums[2 * k + 1], products[k, slot]
        for n in range(nodes):
            re, im = y[2 * n] - z[2 * n + 1], y[2 * n + 1] + z[2 * n]
            product[n] += complex(re * size * gain[n], im * size * gain[n])
