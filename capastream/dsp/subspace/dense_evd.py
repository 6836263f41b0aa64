"""Direct eigendecomposition of a covariance or a Gram matrix."""

import numpy as np
import scipy

from capastream.dsp.covariance.matvec import node_moments
from capastream.dsp.covariance.window import Window
from capastream.dsp.covariance.window_storage import outer_sum
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.subspace.eigensolver import (
    SPARE_PAIRS,
    BeamPowers,
    Eigenpairs,
    Request,
    count_live,
    outside_shares,
    usable,
    whitened,
)

_FULL_SPECTRUM_SIZE = 256


def _leading(matrices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in falling order and eigenvectors as rows: all, or at least `count`."""
    size = matrices.shape[1]
    if size <= _FULL_SPECTRUM_SIZE or len(matrices) > 1:
        values, columns = np.linalg.eigh(matrices)
    else:
        pairs = scipy.linalg.eigh(matrices[0], subset_by_index=[max(0, size - count), size - 1])
        values, columns = (part[None] for part in pairs)
    return values[:, ::-1], columns.swapaxes(1, 2)[:, ::-1]


class CovarianceSolver:
    """From (bins, sub-windows, N, N) `sums` of x xᴴ, over so many `counts` in each bin."""

    def __init__(self, sums: np.ndarray, counts: np.ndarray, mean: np.ndarray | None) -> None:
        self._sums, self._counts, self.snapshots, self.mean = sums, counts, counts, mean
        self._covariances = sums.sum(axis=1) / counts[:, None, None]
        self.powers = self._covariances.diagonal(0, 1, 2).real

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        if len(nodes) == self.powers.shape[1]:
            return self._covariances
        return self._covariances[:, nodes[:, None], nodes]

    def solve(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> Eigenpairs:
        matrices = self._covariances * (gains[:, None] * gains)
        if decorrelation is not None:
            matrices = decorrelation @ matrices @ decorrelation
        values, axes = _leading(matrices, request.cap + SPARE_PAIRS)
        self._whitened, self._pairs = matrices[0], (values[0], axes[0])
        floors = request.floors(
            values, matrices.trace(0, 1, 2).real, count_live(gains), self.snapshots
        )
        vectors = axes[:, : request.rows(floors.ranks.max(), values.shape[1])]
        energies = self._counts[:, None] * usable(values)[:, : vectors.shape[1]]
        self.filters = vectors if decorrelation is None else vectors @ decorrelation.conj()
        self.filters = self.filters * gains / np.sqrt(energies)[..., None]
        """(bins, rows, N): each eigenvector's waveform of unit energy is filterᴴ x."""
        filters = self.filters[:, None]
        shares = filters.conj() @ self._sums @ filters.swapaxes(2, 3)
        return Eigenpairs(values, vectors, shares, floors)

    def beam_products(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return waves, waves @ self._whitened.T

    def beam_powers(self, manifold: Manifold, signal: np.ndarray) -> BeamPowers:
        values, axes = self._pairs
        if len(values) < len(self._whitened):
            values, columns = np.linalg.eigh(self._whitened)
            values, axes = values[::-1], columns.T[::-1]
        rows = (axes * np.sqrt(np.maximum(values, 0))[:, None])[len(signal) :]
        outside = outside_shares(manifold, signal)
        return BeamPowers(manifold.beam_power(rows) / outside, self.snapshots[0], outside)


class KernelSolver:
    """The paper's route: eigenvectors e of ZᴴZ give the eigenfunctions Z e / √(Tλ)."""

    def __init__(self, window: Window, whitening: np.ndarray) -> None:
        self._window, self._whitening, self._count = window, whitening, sum(window.counts)
        mean, powers = node_moments(window.snapshots) / self._count
        self.mean: np.ndarray | None = mean
        self.snapshots, self.powers = np.array([self._count], float), powers.real[None]

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        return np.asarray(outer_sum(self._window.snapshots.take(nodes, 1))[None] / self._count)

    def solve(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> Eigenpairs:
        window, kernel = self._window, self._window.matrix
        rows = self._rows = whitened(window.snapshots, gains, decorrelation)
        if decorrelation is not None or not np.array_equal(gains, self._whitening):
            kernel = rows.conj() @ rows.T
        values, mixes = _leading(kernel[None] / self._count, request.cap + SPARE_PAIRS)
        trace = np.array([kernel.trace().real / self._count])
        floors = request.floors(values, trace, count_live(gains), self.snapshots)
        mixes = mixes[0, : request.rows(floors.ranks[0], values.shape[1])]
        vectors = mixes @ rows / np.sqrt(self._count * usable(values[0])[: len(mixes), None])
        parts = np.split(mixes, [edge - window.start for edge in window.edges[1:-1]], axis=1)
        shares = np.stack([part.conj() @ part.T for part in parts])
        return Eigenpairs(values, vectors[None], shares[None], floors)

    def beam_products(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return waves, waves @ self._rows.conj().T @ self._rows / self._count

    def beam_powers(self, manifold: Manifold, signal: np.ndarray) -> BeamPowers:
        rows = (self._rows - self._rows @ signal.conj().T @ signal) / np.sqrt(self._count)
        outside = outside_shares(manifold, signal)
        return BeamPowers(manifold.beam_power(rows) / outside, self._count, outside)
