"""Compiled passes over raw snapshots, which are read as rows of interleaved float32."""

import numpy as np

from capastream.dsp.jit import kernel


def snapshot_energies(snapshots: np.ndarray) -> np.ndarray:
    """Σ |x|² of each snapshot; NaN or Inf where it holds one."""
    energies = np.empty(len(snapshots))
    _row_energies(snapshots.view(np.float32), energies)
    return energies


def node_moments(snapshots: np.ndarray) -> np.ndarray:
    """(2, nodes): Σ x and Σ |x|² of each node."""
    moments = np.zeros((2, 2 * snapshots.shape[1]))
    _add_column_moments(snapshots.view(np.float32), moments)
    moments[1, ::2] += moments[1, 1::2]
    moments[1, 1::2] = 0
    return moments.view(complex)


def add_covariance_product(
    snapshots: np.ndarray, probes: np.ndarray, scale: float, images: np.ndarray
) -> None:
    """Add Σ x (xᴴ p) to `images` for each row p of `probes`, in one pass over `snapshots`.

    `scale` should bring xᴴp near one, so that single precision neither overflows nor underflows.
    """
    _add_product(snapshots.view(np.float32), probes, scale, images)


@kernel("float32:2", "out float64:1")
def _row_energies(rows: np.ndarray, energies: np.ndarray) -> None:
    for t in range(len(rows)):
        row, total = rows[t], 0.0
        for i in range(len(row)):
            total += np.float64(row[i]) ** 2
        energies[t] = total


@kernel("float32:2", "out float64:2")
def _add_column_moments(rows: np.ndarray, moments: np.ndarray) -> None:
    sums, energies = moments[0], moments[1]
    for t in range(len(rows)):
        row = rows[t]
        for i in range(len(row)):
            value = np.float64(row[i])
            sums[i] += value
            energies[i] += value * value


@kernel("float32:2", "complex128:2", "float64", "out complex128:2")
def _add_product(rows: np.ndarray, probes: np.ndarray, scale: float, images: np.ndarray) -> None:
    count, nodes = probes.shape
    # Re(xᴴp) and Im(xᴴp) are real dot products of x with p and with −jp, which vectorise.
    real = np.empty((2 * count, 2 * nodes), np.float32)
    for k in range(count):
        for n in range(nodes):
            value = probes[k, n] * scale
            real[2 * k, 2 * n], real[2 * k, 2 * n + 1] = value.real, value.imag
            real[2 * k + 1, 2 * n], real[2 * k + 1, 2 * n + 1] = value.imag, -value.real
    sums = np.zeros((2 * count, 2 * nodes), np.float32)
    last, zero = len(rows) - 1, np.float32(0)
    # Four snapshots at a time share each load of a probe and each store of a sum.
    for t in range(0, len(rows), 4):
        a, b, c, d = rows[t], rows[min(t + 1, last)], rows[min(t + 2, last)], rows[min(t + 3, last)]
        for k in range(count):
            p, q = real[2 * k], real[2 * k + 1]
            ap = aq = bp = bq = cp = cq = dp = dq = zero
            for i in range(2 * nodes):
                ap, aq, bp, bq = (
                    ap + a[i] * p[i],
                    aq + a[i] * q[i],
                    bp + b[i] * p[i],
                    bq + b[i] * q[i],
                )
                cp, cq, dp, dq = (
                    cp + c[i] * p[i],
                    cq + c[i] * q[i],
                    dp + d[i] * p[i],
                    dq + d[i] * q[i],
                )
            if t + 1 > last:
                bp = bq = zero
            if t + 2 > last:
                cp = cq = zero
            if t + 3 > last:
                dp = dq = zero
            y, z = sums[2 * k], sums[2 * k + 1]
            for i in range(2 * nodes):
                ai, bi, ci, di = a[i], b[i], c[i], d[i]
                y[i] += ap * ai + bp * bi + cp * ci + dp * di
                z[i] += aq * ai + bq * bi + cq * ci + dq * di
    for k in range(count):
        y, z = sums[2 * k], sums[2 * k + 1]
        for n in range(nodes):
            images[k, n] += complex(y[2 * n] - z[2 * n + 1], y[2 * n + 1] + z[2 * n]) / scale
