"""Direct eigendecomposition of a covariance or a kernel."""

from statistics import median

import numpy as np

from capastream.dsp.covariance.matvec import node_moments
from capastream.dsp.covariance.window import Window
from capastream.dsp.subspace.eigensolver import SPARE_PAIRS, Eigenpairs, Request, usable
from capastream.dsp.subspace.subwindow_correlation import coherences

_FULL_SPECTRUM_SIZE = 256


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    if size <= _FULL_SPECTRUM_SIZE:
        values, vectors = np.linalg.eigh(matrix)
    else:
        from scipy.linalg import eigh

        values, vectors = eigh(matrix, subset_by_index=[max(0, size - count), size - 1])
    return values[::-1], vectors[:, ::-1]


class CovarianceSolver:
    def __init__(self, window: Window, request: Request) -> None:
        self._request, self._snapshots = request, sum(window.counts)
        self._subwindows, self._counts = window.matrix, np.array(window.counts, float)
        self._covariance = self._subwindows.sum(axis=0) / self._snapshots
        self.power = self._covariance.diagonal().real
        self.mean = 0j * self.power if window.sums is None else window.sums / self._snapshots

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        matrix = self._covariance * np.outer(gain, gain)
        values, columns = _leading(matrix, self._request.cap + SPARE_PAIRS)
        independent = round(self._snapshots / self._oversampling(columns, gain))
        floor = self._request.floor(values, matrix.trace().real, gain, independent)
        vectors = columns[:, : self._request.pairs(floor, values)].T
        energies = self._snapshots * usable(values)[: len(vectors), None]
        test_vectors = vectors * gain / np.sqrt(energies)
        # Diffuse emission shows as a coloured noise floor, or as many eigenvalues above a flat one.
        crowded = not floor.white or floor.rank >= max(8, len(matrix) / 6)
        subwindow_shares = test_vectors.conj() @ self._subwindows @ test_vectors.T
        return Eigenpairs(values, vectors, subwindow_shares, floor, matrix if crowded else None)

    def _oversampling(self, columns: np.ndarray, gain: np.ndarray) -> float:
        """How many snapshots make one independent one, as filtered noise needs several to.

        It shows in how far the weakest eigenvectors correlate by chance within each sub-window.
        """
        nodes, freedom = int(np.count_nonzero(gain)), np.count_nonzero(self._counts) - 1
        if not 3 <= nodes <= min(columns.shape[1], self._snapshots / 20) or freedom < 4:
            return 1.0
        test_vectors = columns[:, max(0, nodes - 8) : nodes].T * gain
        products = test_vectors.conj() @ self._subwindows @ test_vectors.T
        scores = coherences(products, self._counts, len(test_vectors), 1e-150).tolist()
        factor = median(scores) / freedom
        if factor < 1 + 5 / np.sqrt(freedom * len(scores)):
            return 1.0
        return min(1.2 * factor, self._snapshots / (2 * nodes))


class KernelSolver:
    """The paper's route: eigenvectors e of ZᴴZ give the eigenfunctions Z e / √(Tλ)."""

    def __init__(self, window: Window, request: Request, whitening: np.ndarray) -> None:
        self._window, self._request, self._whitening = window, request, whitening
        self._snapshots = sum(window.counts)
        self.mean, power = node_moments(window.snapshots) / self._snapshots
        self.power = power.real

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        rows, kernel = self._window.snapshots * gain, self._window.matrix
        if not np.array_equal(gain, self._whitening):
            kernel = rows.conj() @ rows.T
        values, columns = _leading(kernel / self._snapshots, self._request.cap + SPARE_PAIRS)
        floor = self._request.floor(values, self.power @ gain**2, gain, self._snapshots)
        columns = columns[:, : self._request.pairs(floor, values)]
        vectors = columns.T @ rows
        vectors /= np.sqrt(self._snapshots * usable(values)[: len(vectors), None])
        parts = np.split(columns, [edge - self._window.start for edge in self._window.edges[1:-1]])
        return Eigenpairs(values, vectors, np.stack([e.conj().T @ e for e in parts]), floor)
