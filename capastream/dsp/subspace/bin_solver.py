"""The eigenpairs of many frequency bins at once, from the channelizer's frames."""

import math

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.channelizer.channelizer import BinWindow
from capastream.dsp.channelizer.coverage import delay_spread
from capastream.dsp.noise.floor import NoiseFloors
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, count_live, usable

_DENSE_NODES = 64
# Products are in single precision, so this share of each node's power is added as noise.
_LOADING = 1e-5
_FIRST_COLUMNS, _MAX_POWER_STEPS = 6, 10
# Power steps end once the eigenvalues grow by less than this share of the noise's largest.
_SETTLED = 0.05
# Zeros after a waveform, so that its two ends do not meet in its spectrum.
_PADDING = 16


class BinSolver:
    def __init__(self, window: BinWindow, array: Array) -> None:
        self._window, self._count = window, sum(window.counts)
        self._squint = 2 * math.pi * delay_spread(array) * window.band.spacing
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
            floors = request.floors(values, values.sum(axis=1), count_live(gains), self.snapshots)
        vectors = vectors[:, : request.rows(floors.ranks.max(), values.shape[1])].astype(complex)
        filters = vectors.conj() if decorrelation is None else vectors.conj() @ decorrelation
        energies = usable(values)[:, : vectors.shape[1]] * (self._count * window.lengths)[:, None]
        filters = window.expanded(filters * gains / np.sqrt(energies)[..., None])
        self._waveforms = filters.astype(np.complex64) @ window.frames.swapaxes(1, 2)
        values, vectors, floors = self._without_squint(values, vectors, floors)
        products = self._waveforms[:, :, None] * self._waveforms[:, None].conj()
        shares = window.summed(np.add.reduceat(products, window.first_frames, axis=3))
        return Eigenpairs(values, vectors, shares.transpose(0, 3, 1, 2).astype(complex), floors)

    def frequency_moments(self) -> np.ndarray:
        """(bins, 2, R, R): the covariance of the last solution's unit-energy waveforms, weighted
        by the offset from the bin's centre in Hz, and by the square of that."""
        waveforms, spacing = self._waveforms, self._window.band.spacing
        weighted = self._times_offset(waveforms)
        second = self._inner(weighted, weighted)
        if self._window.oversampling == 1:  # The power is taken to be even across each bin.
            second += self._inner(waveforms, waveforms) / 12
        return np.stack([self._inner(weighted, waveforms) * spacing, second * spacing**2], axis=1)

    def _without_squint(
        self, values: np.ndarray, vectors: np.ndarray, floors: NoiseFloors
    ) -> tuple[np.ndarray, np.ndarray, NoiseFloors]:
        """A wave s at the offset f in its bin is a s + a′ f s, which raises a second eigenvalue.

        So f s is regressed out for each strong waveform, by no more than ‖a′‖ can be.
        """
        window, rows, waveforms = self._window, vectors.shape[1], self._waveforms
        squints = (self._squint * window.lengths)[:, None] ** 2 / 12 * values[:, :rows]
        strong = squints > (floors.thresholds - floors.noise)[:, None] / 4
        strong &= values[:, :rows] > 2 * squints[:, :1]  # Or it may be squint itself.
        if rows < 2 or not (count := int(strong.sum(axis=1).max())):
            return values, vectors, floors

        def mixed(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.asarray(window.expanded(matrices.astype(np.complex64)) @ rows)

        sizes = np.sqrt(usable(values)[:, :rows] / values[:, :1])
        own = waveforms[:, :count] * window.expanded(strong[:, :count, None])
        terms = self._times_offset(own)
        terms -= mixed(self._inner(terms, own), own)
        inverses = np.linalg.inv(self._inner(terms, terms) + _LOADING * np.eye(count))
        slopes = sizes[..., None] * self._inner(waveforms, terms) @ inverses
        most = math.sqrt(2) * self._squint * sizes[:, :count]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1) / most, 1)[:, None]
        waveforms = waveforms * window.expanded(sizes[..., None].astype(np.float32))
        waveforms -= mixed(slopes, terms)
        left, axes = np.linalg.eigh(self._inner(waveforms, waveforms))
        left, axes = np.maximum(left[:, ::-1], 1e-12), axes.swapaxes(1, 2)[:, ::-1]
        self._waveforms = mixed(axes.conj() / np.sqrt(left)[..., None], waveforms)
        # The offsets of the first and last frames are not known, so their share of it stays.
        removed = (sizes**2 - left).sum(axis=1) * values[:, 0]
        thresholds = floors.thresholds + removed * 4 / self._count
        values = np.hstack([left * values[:, :1], values[:, rows:]])
        ranks = np.count_nonzero(values[:, :rows] > thresholds[:, None], axis=1)
        return values, axes @ vectors, floors._replace(ranks=ranks.clip(0, floors.ranks))

    def _times_offset(self, waveforms: np.ndarray) -> np.ndarray:
        """Each frequency's part, times its offset from its run's centre in the bank's bins."""
        window, count = self._window, waveforms.shape[2]
        weighted = waveforms * window.offsets[:, None, None].astype(np.float32)
        if window.oversampling > 1:
            length = scipy.fft.next_fast_len(count + min(count, _PADDING))
            within = np.fft.fftfreq(length, 1 / window.oversampling).astype(np.float32)
            weighted += scipy.fft.ifft(scipy.fft.fft(waveforms, length) * within)[..., :count]
        return weighted

    def _inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(bins, rows of `left`, rows of `right`): the sums of left × conj(right)."""
        return self._window.summed(np.vecdot(right[:, None], left[:, :, None]).astype(complex))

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
            floors = request.floors(values, traces, count_live(gains), self.snapshots)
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
