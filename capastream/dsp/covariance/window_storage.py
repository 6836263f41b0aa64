"""The three ways to keep a sliding window. None subtracts, so none drifts."""

from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.ring_buffer import RingBuffer
from capastream.dsp.covariance.matvec import node_moments
from capastream.dsp.covariance.window import Form

NOTHING = np.empty((0, 0), np.complex64)


def outer_sum(snapshots: np.ndarray) -> np.ndarray:
    """Σ x xᴴ."""
    return np.asarray(outer_sums(snapshots)[0])


def outer_sums(snapshots: np.ndarray) -> np.ndarray:
    """Σ x xᴴ and Σ x xᵀ in double precision, both from one real symmetric product."""
    total = np.zeros((2 * snapshots.shape[1],) * 2)
    # Blocks keep the double-precision copy small enough to stay in cache.
    step = max(256, 32768 // snapshots.shape[1])
    for first in range(0, len(snapshots), step):
        parts = snapshots[first : first + step].view(np.float32).astype(np.float64)
        total += parts.T @ parts
    # Each node has two rows: its real and its imaginary part, times every other node.
    rows = total.view(complex)
    real, imaginary = rows[::2], 1j * rows[1::2]
    return np.array([(real - imaginary).conj(), real + imaginary])


class SnapshotForm:
    """Forms no matrix: the new snapshots go on, and eigen-recovery multiplies by them."""

    def __init__(self, array: Array, length: int) -> None:
        self._array = array

    def advance(self, edges: list[int], fresh: np.ndarray) -> dict[str, Any]:
        """Take the window's last rows, and return the fields of `Window` that hold its data."""
        return {"matrix": NOTHING, "snapshots": fresh}


class _StoredForm(SnapshotForm):
    def __init__(self, array: Array, length: int) -> None:
        super().__init__(array, length)
        self._buffer = RingBuffer(length, (array.receivers,), np.complex64)
        self._stop: int | None = None

    def _store(self, edges: list[int], fresh: np.ndarray) -> int:
        """Keep the new rows, blank any gap before them, and return how many rows changed."""
        known = edges[0] if self._stop is None else max(self._stop, edges[0])
        self._stop = edges[-1]
        self._buffer.clear(known, self._stop - len(fresh))
        self._buffer.write(self._stop - len(fresh), fresh)
        return self._stop - known


class CovarianceForm(_StoredForm):
    """N × N: each sub-window's sum is formed once and dropped whole when it leaves."""

    def __init__(self, array: Array, length: int) -> None:
        super().__init__(array, length)
        self._sums: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def advance(self, edges: list[int], fresh: np.ndarray) -> dict[str, Any]:
        self._store(edges, fresh)
        self._sums = {span: self._sum(span) for span in pairwise(edges)}
        products, sums = zip(*self._sums.values(), strict=True)
        return {
            "matrix": np.array([each[0] for each in products]),
            "pseudo": reduce(np.add, (each[1] for each in products)),
            "sums": np.add.reduce(sums),
            "snapshots": NOTHING,
        }

    def _sum(self, span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        if span in self._sums:
            return self._sums[span]
        pieces = list(self._buffer.pieces(*span))
        products = reduce(np.add, map(outer_sums, pieces))
        return products, reduce(np.add, map(node_moments, pieces))[0]


class KernelForm(_StoredForm):
    """T × T, the paper's: only the rows and columns of new snapshots are computed."""

    def __init__(self, array: Array, length: int) -> None:
        super().__init__(array, length)
        self._kernel = np.zeros((length, length), complex)

    def advance(self, edges: list[int], fresh: np.ndarray) -> dict[str, Any]:
        changed = self._store(edges, fresh)
        snapshots = self._buffer.read(edges[0], edges[-1])
        whitened = snapshots * self._array.whitening
        kept = len(snapshots) - changed
        kernel = np.empty_like(self._kernel)
        kernel[:kept, :kept] = self._kernel[changed:, changed:]
        kernel[kept:] = whitened[kept:].conj() @ whitened.T
        kernel[:kept, kept:] = kernel[kept:, :kept].conj().T
        self._kernel = kernel
        return {"matrix": kernel, "snapshots": snapshots}


class WholeForm(_StoredForm):
    """Every snapshot of the window, beside any other form's data."""

    def __init__(self, array: Array, length: int, other: SnapshotForm | None) -> None:
        super().__init__(array, length)
        self._other = other

    def advance(self, edges: list[int], fresh: np.ndarray) -> dict[str, Any]:
        self._store(edges, fresh)
        fields = {"matrix": NOTHING, "snapshots": NOTHING}
        if self._other is not None:
            fields = self._other.advance(edges, fresh)
        return fields | {"whole": self._buffer.read(edges[0], edges[-1])}


FORMS: dict[Form, type[SnapshotForm]] = {
    "covariance": CovarianceForm,
    "kernel": KernelForm,
    "snapshots": SnapshotForm,
}
