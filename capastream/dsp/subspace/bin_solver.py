"""The eigenpairs of many frequency bins at once, from the channelizer's frames."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.channelizer.channelizer import BinWindow
from capastream.dsp.channelizer.coverage import delay_spread
from capastream.dsp.covariance.matvec import node_energies
from capastream.dsp.noise.floor import NoiseFloors
from capastream.dsp.subspace.bin_iteration import BinIteration, BinPairs
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, count_live, usable

_DENSE_NODES = 64
# Products are in single precision, so this share of each node's power is added as noise.
_LOADING = 1e-5
# Zeros after a waveform, so that its two ends do not meet in its spectrum.
_PADDING = 16


class BinSolver:
    """A large array's pairs come from the `iteration`, which lasts from window to window."""

    def __init__(self, window: BinWindow, array: Array, iteration: BinIteration) -> None:
        self._window, self._count, self._iteration = window, sum(window.counts), iteration
        self._squint = 2 * math.pi * delay_spread(array) * window.band.spacing
        self.snapshots = window.lengths * (1 + (self._count - 1) / window.oversampling)
        self.mean: np.ndarray | None = None
        self._covariances: np.ndarray | None = None
        if window.nodes <= _DENSE_NODES:
            self._frames = window.frames(slice(None))
            self._covariances = self._products(self._frames)
            self._covariances *= 1 + _LOADING * np.eye(window.nodes)
            self.powers = self._covariances.diagonal(0, 1, 2).real
        else:
            self.powers = iteration.advance(window) * self._per_frame[:, None]

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        if self._covariances is None:
            return self._products(np.concatenate([each.take(nodes, 2) for each in self._runs()]))
        return self._covariances[:, nodes[:, None], nodes]

    def solve(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> Eigenpairs:
        window = self._window
        if self._covariances is None:
            traces = self._traces(gains, decorrelation)
            pairs = self._iteration.solve(request, gains, decorrelation, traces, self.snapshots)
        else:
            pairs = self._dense(self._covariances, request, gains, decorrelation)
        self._waveforms = pairs.waveforms
        values, vectors, floors = self._without_squint(pairs.values, pairs.vectors, pairs.floors)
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

    def _dense(
        self,
        covariances: np.ndarray,
        request: Request,
        gains: np.ndarray,
        decorrelation: np.ndarray | None,
    ) -> BinPairs:
        window, matrices = self._window, covariances * (gains[:, None] * gains)
        if decorrelation is not None:
            matrices = decorrelation @ matrices @ decorrelation
        values, columns = np.linalg.eigh(matrices)
        values, vectors = values[:, ::-1], columns.swapaxes(1, 2)[:, ::-1]
        floors = request.floors(values, values.sum(axis=1), count_live(gains), self.snapshots)
        vectors = vectors[:, : request.rows(floors.ranks.max(), values.shape[1])].copy()
        filters = vectors.conj() if decorrelation is None else vectors.conj() @ decorrelation
        energies = usable(values)[:, : vectors.shape[1]] * (self._count * window.lengths)[:, None]
        filters = window.expanded(filters * gains / np.sqrt(energies)[..., None])
        waveforms = filters.astype(np.complex64) @ self._frames.swapaxes(1, 2)
        return BinPairs(values, vectors, waveforms, floors)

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
        sums = frames.swapaxes(1, 2) @ frames.conj()
        return self._window.means(sums.astype(complex)) / self._count

    @property
    def _per_frame(self) -> np.ndarray:
        """What turns each bin's energy into its power, with the loading."""
        return np.asarray((1 + _LOADING) / (self._count * self._window.lengths))

    def _runs(self) -> Iterator[np.ndarray]:
        for start, length in zip(self._window.starts, self._window.lengths, strict=True):
            yield self._window.frames(slice(start, start + length))

    def _traces(self, gains: np.ndarray, decorrelation: np.ndarray | None) -> np.ndarray:
        if decorrelation is None:
            return np.asarray(self.powers @ gains**2)
        matrices = (decorrelation * gains).swapaxes(1, 2).astype(np.complex64)
        energies = [
            node_energies((frames @ matrices[place % len(matrices)]).reshape(-1, len(gains))).sum()
            for place, frames in enumerate(self._runs())
        ]
        return np.asarray(energies * self._per_frame)
