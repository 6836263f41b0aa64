"""The leading eigenpairs of a large array's bins, by block power steps from the last window's.

A step takes the bins one at a time, so that each is read from memory once. Sources well over the
noise need one step a hop.
"""

import math
from itertools import cycle
from typing import NamedTuple

import numpy as np

from capastream.cores import in_parallel
from capastream.dsp.channelizer.channelizer import BinWindow
from capastream.dsp.covariance.matvec import filtered, node_energies
from capastream.dsp.manifold.manifold import unit_rows
from capastream.dsp.noise.floor import NoiseFloors
from capastream.dsp.subspace.eigensolver import Request, count_live, usable

_FIRST_COLUMNS, _MAX_STEPS = 6, 10
# The fewest steps after a random start, and those of the spare row in a window that is all new.
_SEARCH_STEPS, _SPARE_STEPS = 2, 4
# Steps end once the eigenvalues would grow by less than this share of the noise's largest.
_SETTLED = 0.05


class BinPairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    waveforms: np.ndarray
    """(the bank's bins, rows, frames): each vector's, with unit energy over its run."""
    floors: NoiseFloors


class _Whitening(NamedTuple):
    gains: np.ndarray
    matrices: np.ndarray | None
    """(bins, N, N), with the gains in them, if the noise is correlated."""

    def filters(self, rows: np.ndarray, place: int) -> np.ndarray:
        """Each whitened row's waveform is filter · x."""
        if self.matrices is None:
            return np.asarray(rows.conj() * self.gains, np.complex64)
        return np.asarray(rows.conj() @ self.matrices[place], np.complex64)

    def whitened(self, rows: np.ndarray, place: int) -> np.ndarray:
        return np.asarray(
            rows * self.gains if self.matrices is None else rows @ self.matrices[place].T
        )

    def is_same(self, other: "_Whitening") -> bool:
        if self.matrices is None or other.matrices is None:
            return self.matrices is other.matrices and np.array_equal(self.gains, other.gains)
        return np.array_equal(self.matrices, other.matrices)


class _Sweep(NamedTuple):
    basis: np.ndarray
    """(bins, columns, N)"""
    products: np.ndarray
    """Each bin's covariance times that."""
    waveforms: np.ndarray


class BinIteration:
    """Give it a stream's windows in order."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._frequencies, self._stop = np.empty(0), 0

    def advance(self, window: BinWindow) -> np.ndarray:
        """Take the first step, and return each bin's Σ |x|² at each node."""
        (start, *_, stop), frequencies = window.edges, window.band.frequencies
        self._fresh, self._stop = min(1.0, abs(stop - self._stop) / (stop - start)), stop
        if not np.array_equal(frequencies, self._frequencies):
            self._basis = np.empty((len(frequencies), 0, window.nodes), complex)
            self._whitening = _Whitening(np.ones(window.nodes), None)
        self._window, self._frequencies = window, frequencies
        self._counts = sum(window.counts) * window.lengths
        self._energies = np.empty((len(frequencies), window.nodes))
        self._first: _Sweep | None = self._swept(self._basis, is_first=True)
        return self._energies

    def solve(
        self,
        request: Request,
        gains: np.ndarray,
        decorrelation: np.ndarray | None,
        traces: np.ndarray,
        snapshots: np.ndarray,
    ) -> BinPairs:
        nodes, sweep = count_live(gains), self._started(gains, decorrelation)
        spares, searches = 1, 0
        if not sweep.basis.shape[1]:
            sweep, spares, searches = self._widened(sweep.basis, _FIRST_COLUMNS), 2, _SEARCH_STEPS
        for steps_left in cycle(range(_MAX_STEPS - 1, -1, -1)):
            ritz, turns = _falling(sweep.basis.conj() @ sweep.products.swapaxes(1, 2))
            ritz, basis, products = usable(ritz), turns @ sweep.basis, turns @ sweep.products
            leaks = np.maximum(np.vecdot(products, products).real / ritz - ritz, 0)
            columns = ritz.shape[1]
            noise = np.maximum(traces - (ritz + leaks).sum(axis=1), 0) / max(nodes - columns, 1)
            self._edges = noise * (1 + np.sqrt(nodes / snapshots)) ** 2 + 1e-300
            # With the noise's eigenvalues centred on zero, the signal's gain on them fastest.
            following = products - self._edges[:, None, None] / 2 * basis
            if searches or (steps_left and not _has_settled(ritz, leaks, self._edges[:, None])):
                sweep, searches = self._swept(_orthonormal(following)), max(searches - 1, 0)
                continue
            scaled = products / np.sqrt(ritz)[..., None]
            values, mixes = _falling(scaled.conj() @ scaled.swapaxes(1, 2))
            floors = request.floors(values, traces, nodes, snapshots)
            needed = max(int(floors.ranks.max()), request.least or 0)
            if needed + spares <= columns or columns >= request.cap:
                break
            sweep, searches = self._widened(following, min(3 * columns, request.cap)), _SEARCH_STEPS
        self._basis = _orthonormal(following[:, : needed + 1])
        mixes = mixes[:, :needed] / np.sqrt(ritz)[:, None]
        # Noise passes some of the basis through, which would pull a slow source to where it was.
        vectors = _orthonormal(mixes @ (products - noise[:, None, None] * basis))
        mixes = self._window.expanded((mixes @ turns).conj() / np.sqrt(self._counts)[:, None, None])
        return BinPairs(values, vectors, mixes.astype(np.complex64) @ sweep.waveforms, floors)

    def _started(self, gains: np.ndarray, decorrelation: np.ndarray | None) -> _Sweep:
        """The first step, unless that was under another whitening or has been used."""
        whitening, shape = _Whitening(gains, None), (len(self._basis), len(gains), len(gains))
        if decorrelation is not None:
            whitening = _Whitening(gains, np.broadcast_to(decorrelation * gains, shape))
        first, self._first = self._first, None
        is_same, self._whitening = whitening.is_same(self._whitening), whitening
        if first is not None and (is_same or not first.basis.shape[1]):
            return first
        return self._swept(_orthonormal(self._basis * (gains > 0)))

    def _widened(self, rows: np.ndarray, columns: int) -> _Sweep:
        shape = len(rows), columns - rows.shape[1], 2 * rows.shape[2]
        added = self._random.standard_normal(shape).view(complex) * (self._whitening.gains > 0)
        return self._swept(_orthonormal(np.concatenate([rows, added], axis=1)))

    def _swept(self, basis: np.ndarray, is_first: bool = False) -> _Sweep:
        window, (_, columns, nodes) = self._window, basis.shape
        waveforms = np.empty((len(window.offsets), columns, window.length), np.complex64)
        sweep = _Sweep(basis.copy(), np.empty_like(basis), waveforms)

        def step(place: int) -> None:
            start, length = window.starts[place], window.lengths[place]
            frames = window.frames(slice(start, start + length)).reshape(-1, nodes)
            if is_first:
                self._energies[place] = node_energies(frames)
            if is_first and columns:
                self._search(sweep.basis[place], frames, place)
            own, sweep.products[place] = self._multiplied(sweep.basis[place], frames, place)
            by_bin = own.reshape(columns, length, window.length).swapaxes(0, 1)
            waveforms[start : start + length] = by_bin

        in_parallel(step, range(len(basis)))
        return sweep

    def _search(self, basis: np.ndarray, frames: np.ndarray, place: int) -> None:
        """Chebyshev steps for the last row beneath the others, while the frames are in the cache.

        They lift a new source over the noise's eigenvalues, which lie from zero to their edge.
        """
        signal, spare, before = basis[:-1], basis[-1:], 0 * basis[-1:]
        for step in range(math.ceil(_SPARE_STEPS * math.sqrt(self._fresh))):
            product = self._multiplied(spare, frames, place)[1]
            product -= product @ signal.conj().T @ signal
            following = (2 * product / self._edges[place] - spare) * (2 if step else 1) - before
            size = np.linalg.norm(following)
            if not 0 < size < math.inf:
                return
            spare, before = following / size, spare / size
        basis[-1:] = unit_rows(spare - spare @ signal.conj().T @ signal)

    def _multiplied(
        self, rows: np.ndarray, frames: np.ndarray, place: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The waveforms of whitened `rows`, and the covariance times those rows."""
        size = np.sqrt(self._energies[place].sum()) or np.float64(1)  # It prevents an overflow.
        waveforms, sums = filtered(frames, self._whitening.filters(rows, place), size)
        return waveforms, self._whitening.whitened(sums * (size / self._counts[place]), place)


def _has_settled(ritz: np.ndarray, leaks: np.ndarray, edges: np.ndarray) -> bool:
    """The last step gains each pair's leak, and leaves (edge/θ)² of that for the next."""
    # The strongest may yet climb over the threshold. Noise under it need not settle.
    watched = ritz + leaks > edges
    watched[:, 0] = True
    left = watched * leaks * np.minimum(edges / ritz, 1) ** 2 / edges
    return bool(left.max(axis=1).mean() < _SETTLED)


def _falling(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, columns = np.linalg.eigh(matrices)
    return values[:, ::-1], columns.swapaxes(1, 2)[:, ::-1]


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in each bin, which keeps the rows' phases."""
    columns, triangles = np.linalg.qr(rows.swapaxes(1, 2))
    signs = np.where(triangles.diagonal(0, 1, 2).real < 0, -1.0, 1.0)
    return np.asarray(np.multiply(columns.swapaxes(1, 2), signs[..., None], order="C"))
