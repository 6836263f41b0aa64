"""The leading eigenpairs of a large array's bins, by block power steps from the last window's.

A step takes the bins one at a time, so that each is read from memory once. Sources well over the
noise need one step a hop.
"""

import math
from typing import NamedTuple

import numpy as np

from capastream.dsp.channelizer.channelizer import BinWindow
from capastream.dsp.covariance.matvec import node_energies, thin_product
from capastream.dsp.noise.floor import NoiseFloors
from capastream.dsp.subspace.eigensolver import Request, count_live, usable

_FIRST_COLUMNS, _MAX_STEPS = 6, 10
# The fewest steps for a window that is all new, in which a source can rise from a random start.
_SEARCH_STEPS = 3
# Steps end once the eigenvalues would grow by less than this share of the noise's largest.
_SETTLED = 0.05


class BinPairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    waveforms: np.ndarray
    """(the bank's bins, rows, frames): each vector's, with unit energy over its run."""
    floors: NoiseFloors


class _Sweep(NamedTuple):
    filters: np.ndarray
    """(bins, columns, N): a waveform is filter · x."""
    waveforms: np.ndarray
    products: np.ndarray
    """Σ x conj(waveform), over the `sizes`, which keep single precision from overflowing."""
    sizes: np.ndarray
    energies: np.ndarray
    """(bins, N): Σ |x|²."""


class BinIteration:
    """Give it a stream's windows in order."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._basis = self._filters = np.empty((0, 0, 0), complex)
        self._frequencies, self._stop = np.empty(0), 0

    def advance(self, window: BinWindow) -> np.ndarray:
        """Take the first step, and return each bin's Σ |x|² at each node."""
        (start, *_, stop), frequencies = window.edges, window.band.frequencies
        self._fresh, self._stop = min(1.0, abs(stop - self._stop) / (stop - start)), stop
        if not np.array_equal(frequencies, self._frequencies):
            self._basis = self._filters = np.empty((len(frequencies), 0, window.nodes), complex)
        self._window, self._frequencies = window, frequencies
        self._first = self._swept(self._filters, None)
        return self._first.energies

    def solve(
        self,
        request: Request,
        gains: np.ndarray,
        decorrelation: np.ndarray | None,
        traces: np.ndarray,
        snapshots: np.ndarray,
    ) -> BinPairs:
        window, basis, nodes = self._window, self._basis, count_live(gains)
        counts = (sum(window.counts) * window.lengths)[:, None, None]
        matrices = None if decorrelation is None else decorrelation * gains

        def filters_of(rows: np.ndarray) -> np.ndarray:
            return np.asarray(rows.conj() * gains if matrices is None else rows.conj() @ matrices)

        searches, spares, taken = math.ceil(_SEARCH_STEPS * self._fresh), 1, 0
        if not basis.shape[1]:
            basis, searches, spares = self._widened(basis, _FIRST_COLUMNS, gains), _SEARCH_STEPS, 2
        while True:
            sweep = self._swept(filters_of(basis), self._first)
            products = sweep.products * (sweep.sizes[:, None, None] / counts)
            products = products * gains if matrices is None else products @ matrices.swapaxes(1, 2)
            ritz, turns = _falling(basis.conj() @ products.swapaxes(1, 2))
            ritz, basis, products = usable(ritz), turns @ basis, turns @ products
            leaks = np.maximum(np.vecdot(products, products).real / ritz - ritz, 0)
            noise = np.maximum(traces - (ritz + leaks).sum(axis=1), 0) / (nodes - ritz.shape[1])
            edges = (noise * (1 + np.sqrt(nodes / snapshots)) ** 2)[:, None] + 1e-300
            # With the noise's eigenvalues centred on zero, the signal's gain on them fastest.
            following = products - edges[..., None] / 2 * basis
            taken += 1
            unexplained = np.maximum(traces[:, None] - np.cumsum(ritz + leaks, axis=1), 1e-300)
            if spares == 1 and taken == 1 and self._has_risen(unexplained, nodes * snapshots.sum()):
                searches, spares = taken + _SEARCH_STEPS, 2
                basis = self._widened(following, _FIRST_COLUMNS, gains)
                continue
            if taken < searches or (taken < _MAX_STEPS and not _has_settled(ritz, leaks, edges)):
                basis = _orthonormal(following)
                continue
            scaled = products / np.sqrt(ritz)[..., None]
            values, mixes = _falling(scaled.conj() @ scaled.swapaxes(1, 2))
            floors = request.floors(values, traces, nodes, snapshots)
            needed = max(int(floors.ranks.max()), request.least or 0)
            if needed + spares <= ritz.shape[1] or ritz.shape[1] >= request.cap:
                break
            basis = self._widened(following, min(3 * ritz.shape[1], request.cap), gains)
            searches, taken = _SEARCH_STEPS, 0
        self._basis = _orthonormal(following[:, : needed + 1])
        self._filters = filters_of(self._basis)
        column = min(needed, ritz.shape[1]) - 1
        self._unexplained = column, unexplained[:, column]
        mixes = mixes[:, :needed] / np.sqrt(ritz)[:, None]
        # Noise passes some of the basis through, which would pull a slow source to where it was.
        vectors = _orthonormal(mixes @ (products - noise[:, None, None] * basis))
        mixes = window.expanded((mixes @ turns).conj() / np.sqrt(counts))
        return BinPairs(values, vectors, mixes.astype(np.complex64) @ sweep.waveforms, floors)

    def _has_risen(self, unexplained: np.ndarray, samples: float) -> bool:
        """Whether the power that the signal leaves has, by five deviations: a newcomer's sign."""
        column, before = self._unexplained
        rise = np.log(unexplained[:, column] / before).mean()
        return bool(rise > 5 * math.sqrt(2 * self._fresh / samples))

    def _widened(self, rows: np.ndarray, columns: int, gains: np.ndarray) -> np.ndarray:
        shape = len(rows), max(columns - rows.shape[1], 1), 2 * len(gains)
        added = self._random.standard_normal(shape).view(complex)
        return _orthonormal(np.concatenate([rows, added], axis=1) * (gains > 0))

    def _swept(self, filters: np.ndarray, first: _Sweep | None) -> _Sweep:
        if first is not None and np.array_equal(filters, first.filters):
            return first
        window, (bins, columns, nodes) = self._window, filters.shape
        energies = np.empty((bins, nodes)) if first is None else first.energies
        products, sizes = np.empty(filters.shape, np.complex64), np.empty(bins)
        waveforms = np.empty((window.lengths.sum(), columns, window.length), np.complex64)
        for place, (start, length) in enumerate(zip(window.starts, window.lengths, strict=True)):
            frames = window.frames(slice(start, start + length)).reshape(-1, nodes)
            if first is None:
                energies[place] = node_energies(frames)
            sizes[place] = math.sqrt(energies[place].sum()) or 1.0
            own = thin_product(filters[place].astype(np.complex64), frames.T)
            products[place] = thin_product((own.conj() / sizes[place]).astype(np.complex64), frames)
            waveforms[start : start + length] = own.reshape(
                columns, length, window.length
            ).swapaxes(0, 1)
        return _Sweep(filters, waveforms, products, sizes, energies)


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
