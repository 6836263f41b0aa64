"""Products with the covariance, for the solvers that hold the snapshots in its place."""

import numpy as np

from capastream.dsp.covariance.window_storage import outer_sum


class SnapshotProducts:
    """Each of these reads the whole window."""

    _snapshots: int

    def subwindow_rows(self) -> list[np.ndarray]:
        raise NotImplementedError

    def covariance(self) -> np.ndarray:
        return outer_sum(np.concatenate(self.subwindow_rows())) / self._snapshots

    def products(self, vectors: np.ndarray) -> np.ndarray:
        total = sum((rows @ vectors.conj().T).conj().T @ rows for rows in self.subwindow_rows())
        return np.asarray(total) / self._snapshots

    def subwindow_products(self, vectors: np.ndarray) -> np.ndarray:
        signals = [rows @ vectors.conj().T for rows in self.subwindow_rows()]
        return np.stack([part.T @ part.conj() for part in signals])
