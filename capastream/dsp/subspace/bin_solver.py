"""The eigenpairs of many frequency bins at once, from the channelizer's frames."""

import numpy as np
import scipy

from capastream.dsp.channelizer.channelizer import BinWindow
from capastream.dsp.noise.floor import NoiseFloors
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, usable

_DENSE_NODES = 64
# Products are in single precision, so this share of each node's power is added as noise.
_LOADING = 1e-5
_FIRST_COLUMNS, _MAX_POWER_STEPS = 6, 10
# Power steps end once the eigenvalues grow by less than this share of the noise's largest.
_SETTLED = 0.05
# Zeros after a waveform, so that its two ends do not meet in its spectrum.
_PADDING = 16


class BinSolver:
    def __init__(self, window: BinWindow) -> None:
        self._window, self._count = window, sum(window.counts)
        self.snapshots = window.lengths * (1 + (self._count - 1) / window.oversampling)
        self.mean: np.ndarray | None = None
        self._covariances: np.ndarray | None = None
        if window.frames.shape[2] <= _DENSE_NODES:
            self._covariances = self._products(window.frames)
            self._covariances *= 1 + _LOADING * np.eye(window.frames.shape[2])
            self.powers = self._covariances.diagonal(0, 1, 2).real
        else:
            self.powers = self._powers(window.frames)

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        if self._covariances is None:
            return self._products(self._window.frames[..., nodes])
        return self._covariances[:, nodes[:, None], nodes]

    def solve(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> Eigenpairs:
        window = self._window
        if self._covariances is None:
            values, vectors, floors = self._iterated(request, gains, decorrelation)
        else:
            matrices = self._covariances * (gains[:, None] * gains)
            if decorrelation is not None:
                matrices = decorrelation @ matrices @ decorrelation
            values, columns = np.linalg.eigh(matrices)
            values, vectors = values[:, ::-1], columns.swapaxes(1, 2)[:, ::-1]
            floors = request.floors(values, values.sum(axis=1), gains, self.snapshots)
        vectors = vectors[:, : request.rows(floors.ranks.max(), values.shape[1])].astype(complex)
        filters = vectors.conj() if decorrelation is None else vectors.conj() @ decorrelation
        energies = usable(values)[:, : vectors.shape[1]] * (self._count * window.lengths)[:, None]
        filters = window.expanded(filters * gains / np.sqrt(energies)[..., None])
        self._waveforms = filters.astype(np.complex64) @ window.frames.swapaxes(1, 2)
        products = self._waveforms[:, :, None] * self._waveforms[:, None].conj()
        shares = window.summed(np.add.reduceat(products, window.first_frames, axis=3))
        return Eigenpairs(values, vectors, shares.transpose(0, 3, 1, 2).astype(complex), floors)

    def frequency_moments(self) -> np.ndarray:
        """(bins, 2, R, R): the covariance of the last solution's unit-energy waveforms, weighted
        by the offset from the bin's centre in Hz, and by the square of that."""
        window, waveforms = self._window, self._waveforms

        def covariance(rows: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
            return np.asarray(np.vecdot(rows[:, None], (rows * weights)[:, :, None]), complex)

        # Offsets are in the filter bank's bins until the end, to stay within single precision.
        plain, count = covariance(waveforms, 1.0), waveforms.shape[2]
        first, second = 0 * plain, plain / 12
        if window.oversampling > 1:
            length = scipy.fft.next_fast_len(count + min(count, _PADDING))
            spectra = scipy.fft.fft(waveforms, length, norm="ortho")
            within = np.fft.fftfreq(length, 1 / window.oversampling).astype(np.float32)
            first, second = covariance(spectra, within), covariance(spectra, within**2)
        centres, spacing = window.offsets[:, None, None], window.band.spacing
        second = (second + 2 * centres * first + centres**2 * plain) * spacing**2
        return window.summed(np.stack([(first + centres * plain) * spacing, second], axis=1))

    def _products(self, frames: np.ndarray) -> np.ndarray:
        return self._window.means((frames.swapaxes(1, 2) @ frames.conj()).astype(complex)) / (
            self._count
        )

    def _powers(self, frames: np.ndarray) -> np.ndarray:
        parts = frames.view(np.float32)
        powers = np.einsum("bfn,bfn->bn", parts, parts).reshape(len(frames), -1, 2).sum(axis=2)
        return self._window.means(powers.astype(float)) * ((1 + _LOADING) / self._count)

    def _iterated(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, NoiseFloors]:
        """By block power steps, with more columns until one is left in the noise."""
        frames, scales, traces = self._window.frames, gains, self.powers @ gains**2
        if decorrelation is not None:
            matrices = (decorrelation * gains).swapaxes(1, 2).astype(np.complex64)
            frames = frames @ (self._window.expanded(matrices) if len(matrices) > 1 else matrices)
            scales, traces = np.ones(len(gains)), self._powers(frames).sum(axis=1)
        columns = _FIRST_COLUMNS
        while True:
            values, vectors = self._leading(frames, columns, scales.astype(np.float32), traces)
            floors = request.floors(values, traces, gains, self.snapshots)
            if max(floors.ranks.max(), request.least or 0) < columns - 1 or columns >= request.cap:
                return values, vectors, floors
            columns = min(3 * columns, request.cap)

    def _leading(
        self, frames: np.ndarray, columns: int, scales: np.ndarray, traces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        window, nodes = self._window, len(scales)
        mixes = np.random.default_rng(0).standard_normal((len(frames), columns, frames.shape[1]))
        products, before = window.means(mixes.astype(np.complex64) @ frames) * scales, np.zeros(1)
        for _ in range(_MAX_POWER_STEPS):
            basis = np.linalg.qr(products.swapaxes(1, 2))[0].astype(np.complex64)
            waveforms = frames @ window.expanded(basis.conj() * scales[:, None])
            values, turns = np.linalg.eigh(self._products(waveforms))
            rests = np.maximum(traces - values.sum(axis=1), 0)
            edges = (rests / (nodes - columns) * (1 + np.sqrt(nodes / self.snapshots)) ** 2)[
                :, None
            ]
            # The strongest may yet climb over the threshold. Noise under it need not settle.
            watched = values > edges
            watched[:, -1] = True
            if np.mean(((values - before) * watched / (edges + 1e-300)).max(axis=1)) < _SETTLED:
                break
            # With the noise's eigenvalues centred on zero, the signal's gain on them fastest.
            products = window.means(waveforms.conj().swapaxes(1, 2) @ frames)
            products *= scales / np.float32(self._count)
            products -= (edges / 2).astype(np.float32)[..., None] * basis.swapaxes(1, 2)
            before = values
        return values[:, ::-1], (basis @ turns[..., ::-1]).swapaxes(1, 2)
