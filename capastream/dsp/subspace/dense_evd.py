"""Direct eigendecomposition of a covariance or a kernel."""

import numpy as np
import scipy

from capastream.dsp.covariance.matvec import node_moments
from capastream.dsp.covariance.window import Window
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.eigensolver import (
    SPARE_PAIRS,
    BeamPowers,
    Eigenpairs,
    Request,
    outside_power,
    usable,
)
from capastream.dsp.subspace.model_order import DYNAMIC_RANGE
from capastream.dsp.subspace.snapshot_products import SnapshotProducts
from capastream.dsp.subspace.subwindow_correlation import oversampling

_FULL_SPECTRUM_SIZE = 256
# Diffuse emission shows as a coloured noise floor, or as this many eigenvalues above a flat one.
_CROWD, _CROWDED_SHARE = 8, 1 / 6
# With fewer snapshots to a node, the weakest eigenvectors are fitted to their own noise.
_SNAPSHOTS_PER_NODE, _WEAKEST = 20, 8


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    if size <= _FULL_SPECTRUM_SIZE:
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = scipy.linalg.eigh(
            matrix, subset_by_index=[max(0, size - count), size - 1]
        )
    return values[::-1], vectors[:, ::-1]


class CovarianceSolver:
    def __init__(self, window: Window, request: Request) -> None:
        self.request, self._snapshots = request, sum(window.counts)
        self._subwindows, self._counts = window.matrix, np.array(window.counts, float)
        self._covariance = self._subwindows.sum(axis=0) * (1 / self._snapshots)
        self._roots: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        """The last solution's gains and eigenpairs, if it had them all."""
        self.power = self._covariance.diagonal().real
        self.mean = 0j * self.power if window.sums is None else window.sums / self._snapshots

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        matrix = self._covariance * np.outer(gain, gain)
        values, columns = _leading(matrix, self.request.cap + SPARE_PAIRS)
        self._roots = (gain, values, columns) if len(values) == len(matrix) else None
        independent = self.request.independent(self._snapshots, self._oversampling(columns, gain))
        floor = self.request.floor(values, matrix.trace().real, gain, independent)
        vectors = columns[:, : self.request.pairs(floor, values)].T
        energies = self._snapshots * usable(values)[: len(vectors), None]
        test_vectors = vectors * gain / np.sqrt(energies)
        crowded = not floor.white or floor.rank >= max(_CROWD, _CROWDED_SHARE * len(matrix))
        subwindow_shares = self.subwindow_products(test_vectors)
        correlations = matrix if crowded else None
        return Eigenpairs(values, vectors, subwindow_shares, floor, independent, correlations)

    def _oversampling(self, columns: np.ndarray, gain: np.ndarray) -> float:
        """As the weakest eigenvectors show it."""
        nodes = int(np.count_nonzero(gain))
        if nodes > min(columns.shape[1], self._snapshots / _SNAPSHOTS_PER_NODE):
            return 1.0
        products = self.subwindow_products(columns[:, max(0, nodes - _WEAKEST) : nodes].T * gain)
        return min(oversampling(products, self._counts), self._snapshots / (2 * nodes))

    def covariance(self) -> np.ndarray:
        return self._covariance

    def products(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._covariance.T

    def subwindow_products(self, vectors: np.ndarray) -> np.ndarray:
        parts, nodes, _ = self._subwindows.shape
        halves = self._subwindows.reshape(-1, nodes) @ vectors.T
        return vectors.conj() @ halves.reshape(parts, nodes, len(vectors))

    def beam_powers(
        self, manifold: Manifold, signal: np.ndarray, gain: np.ndarray
    ) -> BeamPowers | None:
        """`signal` is the leading eigenvectors under `gain`."""
        if self._roots is not None and self._roots[0] is gain:
            _, values, columns = self._roots
            loaded = values[len(signal) :] + DYNAMIC_RANGE * values.sum()
            if loaded[-1] <= 0:  # A given matrix may have been rounded, or be no covariance.
                return None
            rows = columns.T[len(signal) :] * np.sqrt(loaded)[:, None]
            return BeamPowers(outside_power(manifold, rows, signal), self._snapshots)
        matrix = self._covariance * np.outer(gain, gain)
        loading = DYNAMIC_RANGE * matrix.trace().real * np.eye(len(matrix))
        try:
            rows = np.linalg.cholesky(matrix + loading).T
        except np.linalg.LinAlgError:
            return None
        rows -= rows @ signal.conj().T @ signal
        return BeamPowers(outside_power(manifold, rows, signal), self._snapshots)


class KernelSolver(SnapshotProducts):
    """The paper's route: eigenvectors e of ZᴴZ give the eigenfunctions Z e / √(Tλ)."""

    def __init__(self, window: Window, request: Request, whitening: np.ndarray) -> None:
        self._window, self.request, self._whitening = window, request, whitening
        self._snapshots = sum(window.counts)
        self.mean, power = node_moments(window.snapshots) / self._snapshots
        self.power = power.real

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        rows, kernel = self._window.snapshots * gain, self._window.matrix
        if not np.array_equal(gain, self._whitening):
            kernel = rows.conj() @ rows.T
        values, columns = _leading(kernel / self._snapshots, self.request.cap + SPARE_PAIRS)
        independent = self.request.independent(self._snapshots)
        floor = self.request.floor(values, self.power @ gain**2, gain, independent)
        columns = columns[:, : self.request.pairs(floor, values)]
        vectors = columns.T @ rows
        vectors /= np.sqrt(self._snapshots * usable(values)[: len(vectors), None])
        shares = np.stack([e.conj().T @ e for e in self._split(columns)])
        return Eigenpairs(values, vectors, shares, floor, independent)

    def subwindow_rows(self) -> list[np.ndarray]:
        return self._split(self._window.snapshots)

    def beam_powers(self, manifold: Manifold, signal: np.ndarray, gain: np.ndarray) -> BeamPowers:
        rows = self._window.snapshots * (gain / np.sqrt(self._snapshots))
        rows -= rows @ signal.conj().T @ signal
        return BeamPowers(outside_power(manifold, rows, signal), self._snapshots)

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, [edge - self._window.start for edge in self._window.edges[1:-1]])
