"""Whitens a window of any form, for noise that is correlated between nodes."""

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.noise import NoiseModel
from capastream.dsp.covariance.window import Window
from capastream.dsp.manifold.general import manifold_of
from capastream.dsp.subspace.block_lanczos import BlockLanczos
from capastream.dsp.subspace.dense_evd import CovarianceSolver, KernelSolver
from capastream.dsp.subspace.diffuse_noise import noise_of
from capastream.dsp.subspace.eigensolver import Request, Solver
from capastream.dsp.subspace.faint_beams import watch_grid
from capastream.dsp.subspace.motion_follower import MotionFollower


class Decorrelator:
    def __init__(self, array: Array, tolerance: float) -> None:
        self._array, self._tolerance = array, tolerance
        self._key: object = None
        self._lanczos: BlockLanczos | None = None
        self._stop = 0

    def solver(
        self,
        window: Window,
        plain: Solver,
        request: Request,
        response: np.ndarray,
        weights: tuple[float, ...],
    ) -> Solver:
        """One for the whitened window. `plain` is the solver of the window as it came."""
        noise = noise_of(self._array, response, weights)
        if (key := (response.tobytes(), weights)) != self._key:
            self._key, self._lanczos = key, None
            self._rows = response[:, None] * noise.decorrelation(response > 0).T
        if window.form == "covariance":
            sums = None if window.sums is None else window.sums @ self._rows
            matrix = self._rows.T @ window.matrix @ self._rows.conj()
            return CovarianceSolver(replace(window, matrix=matrix, sums=sums), request)
        if isinstance(plain, BlockLanczos):
            return self._streamed(window, plain, request, response, noise)
        snapshots, live = self._whitened(window.snapshots), (response > 0).astype(float)
        kernel = snapshots.conj().astype(complex) @ snapshots.T
        return KernelSolver(replace(window, snapshots=snapshots, matrix=kernel), request, live)

    def _streamed(
        self,
        window: Window,
        plain: BlockLanczos,
        request: Request,
        response: np.ndarray,
        noise: NoiseModel,
    ) -> Solver:
        plain.rest()
        if self._lanczos is None or window.previous_stop != self._stop:
            manifold = manifold_of(self._array, response, watch_grid(self._array), noise)
            self._lanczos = MotionFollower(self._array, self._tolerance, manifold)
            whole = np.concatenate(plain.subwindow_rows())
            window = replace(window, snapshots=whole, previous_stop=None)
        self._lanczos.advance(replace(window, snapshots=self._whitened(window.snapshots)), request)
        self._stop = window.stop
        return self._lanczos

    def _whitened(self, snapshots: np.ndarray) -> np.ndarray:
        return (snapshots @ self._rows).astype(np.complex64)
