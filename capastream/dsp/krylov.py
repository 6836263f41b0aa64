"""Warm-started, matrix-free eigendecomposition of a sliding window.

The solver keeps a small basis and, for each slice of the window, that slice's covariance times
the basis. A hop then costs one product with the new snapshots. The whole window is read only to
add a vector, when the residual shows that the basis no longer gives the accuracy asked for.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from capastream.dsp.counting import Floor
from capastream.dsp.products import add_covariance_product, node_moments
from capastream.dsp.ring import Ring
from capastream.dsp.solver import SPARE_PAIRS, Eigenpairs, Request, usable
from capastream.dsp.window import Window

_MAX_STEPS = 40
# Lanczos steps that lift a weak source out of the noise from a cold start.
_COLD_STEPS = 14
_ROUNDING = 1e-6
_MARGINAL = 1.1


@dataclass
class _Slice:
    moments: np.ndarray
    images: np.ndarray
    """(basis, N): the slice's whitened Σ x xᴴ times each basis vector."""


class KrylovSolver:
    def __init__(self, nodes: int, length: int, tolerance: float) -> None:
        self._ring = Ring(length, (nodes,), np.complex64)
        self._tolerance = tolerance
        self._random = np.random.default_rng(0)
        self._basis = np.empty((0, nodes), complex)
        self._gain = np.ones(nodes)
        self._slices: dict[tuple[int, int], _Slice] = {}
        self._stop: int | None = None
        self._complete_from = 0
        self._unsearched = 1.0
        self._searched_noise = 0.0
        self.power, self.mean = np.zeros(nodes), np.zeros(nodes, complex)

    def advance(self, window: Window, request: Request) -> bool:
        """Slide to `window`. False means that rows it builds on never reached this solver."""
        first = window.stop - len(window.snapshots)
        if window.previous_stop is None or window.previous_stop != self._stop:
            self._slices, self._stop = {}, window.start
            self._complete_from = window.previous_stop or window.start
        known = max(self._stop or 0, window.start)
        self._ring.clear(known, first)
        self._ring.write(first, window.snapshots)
        self._unsearched = min(1.0, self._unsearched + (window.stop - known) / len(self._ring.rows))
        self._stop, self._request, self._snapshots = window.stop, request, sum(window.counts)
        self._slices = {span: self._slice(span) for span in pairwise(window.edges)}
        moments = np.sum([part.moments for part in self._slices.values()], axis=0)
        self.mean, power = moments / max(1, self._snapshots)
        self.power = power.real
        return window.start >= self._complete_from

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        if not np.array_equal(gain, self._gain):
            self._regain(gain)
        if not len(self._basis):
            self._extend(self._noise(SPARE_PAIRS + (self._request.least or 0)))
        trace = float(self.power @ gain**2)
        searches, searched, rank = 0, False, None
        for step in range(_MAX_STEPS + 1):
            images = (
                reduce(np.add, (part.images for part in self._slices.values())) / self._snapshots
            )
            values, rotation, residuals = _ritz(self._basis, images)
            errors = np.linalg.norm(residuals, axis=1)
            # The Rayleigh quotient half a power step on, which the residual gives for free.
            estimates = -np.sort(-(values + errors**2 / usable(values)))
            floor = self._request.floor(estimates, trace, gain, self._snapshots)
            if rank is None and self._must_search(floor):
                searches = math.ceil(_COLD_STEPS * self._unsearched**0.85)
            elif rank is not None and floor.rank > rank:
                searches = max(searches, 2)  # One source found may hide the next.
            rank = floor.rank
            chosen = np.flatnonzero(self._unconverged(estimates, errors, floor)).tolist()
            if searches and rank < self._request.cap:
                searches, searched = searches - 1, True
                marginal = int(np.sum(estimates > _MARGINAL * floor.threshold))
                chosen += {min(marginal, rank), rank} & set(range(len(values)))
            pending = residuals[chosen]
            if (short := self._request.pairs(floor, self.power) + 1 - len(values)) > 0:
                pending = np.concatenate([pending, self._noise(short + 1)])
            if step == _MAX_STEPS or not self._extend(pending):
                break
        if searched:
            self._unsearched, self._searched_noise = 0.0, floor.noise
        kept = self._request.pairs(floor, values) + SPARE_PAIRS
        return self._recover(values[:kept], rotation[:kept], images, trace)

    def _must_search(self, floor: Floor) -> bool:
        """Whether a source outside the basis could matter."""
        if self._request.least is None or floor.rank < self._request.least:
            return True
        # A strong newcomer shows in the power left unexplained.
        wobble = math.sqrt(2 / (self._snapshots * len(self.power)))
        self._searched_noise = min(self._searched_noise, floor.noise * (1 + 3 * wobble))
        return floor.noise > self._searched_noise * (1 + 5 * wobble)

    def _unconverged(self, values: np.ndarray, errors: np.ndarray, floor: Floor) -> np.ndarray:
        """Compare each eigenvector's numerical error with its statistical error."""
        strongest, values, errors = values[0], values[: floor.rank], errors[: floor.rank]
        gaps = np.maximum(values - floor.threshold, 0.02 * floor.threshold)
        numerical = errors / gaps * floor.threshold / values
        statistical = np.sqrt(len(self.power) * floor.noise / (self._snapshots * values))
        loose = numerical > self._tolerance * np.minimum(statistical, 1)
        # Next to the noise, eigenvectors converge slowly and are mostly noise themselves.
        loose &= values > _MARGINAL * floor.threshold
        return loose & (errors > _ROUNDING * np.sqrt(strongest * values))

    def _recover(
        self, values: np.ndarray, rotation: np.ndarray, images: np.ndarray, trace: float
    ) -> Eigenpairs:
        """The kernel's eigenvectors e within the span of Zᴴ·basis, and the eigenfunctions Z e."""
        scaled = rotation / np.sqrt(usable(values))[:, None]
        factor = scaled @ images
        refined, turn = np.linalg.eigh(factor.conj() @ factor.T)
        refined, turn = refined[::-1], turn.T[::-1]
        floor = self._request.floor(refined, trace, self._gain, self._snapshots)
        turn = turn[: self._request.pairs(floor, refined)]
        vectors = turn @ factor / np.sqrt(usable(refined)[: len(turn), None])
        mix = turn @ scaled
        probes = (mix @ self._basis).conj()
        overlaps = np.stack([probes @ part.images.T for part in self._slices.values()])
        if len(rotation) < len(self._basis):
            self._transform(rotation)
        return Eigenpairs(refined, vectors, overlaps @ mix.T / self._snapshots, floor)

    def _slice(self, span: tuple[int, int]) -> _Slice:
        if span in self._slices:
            return self._slices[span]
        moments = np.asarray(sum(map(node_moments, self._ring.pieces(*span))))
        return _Slice(moments, self._multiply(span, moments, self._basis))

    def _multiply(
        self, span: tuple[int, int], moments: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        images = np.zeros_like(vectors)
        energy = float(moments[1].real @ self._gain**2)
        if energy > 0 and len(vectors):
            probes = vectors * self._gain
            for piece in self._ring.pieces(*span):
                add_covariance_product(piece, probes, energy**-0.5, images)
        images *= self._gain
        return images

    def _extend(self, vectors: np.ndarray) -> bool:
        """Add what is new in `vectors` to the basis, in one pass over the window."""
        known = len(self._basis)
        for vector in vectors:
            length = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (self._basis @ vector.conj()).conj() @ self._basis
            if (left := np.linalg.norm(vector)) > 1e-8 * length:
                self._basis = np.vstack([self._basis, vector / left])
        if len(self._basis) == known:
            return False
        for span, part in self._slices.items():
            added = self._multiply(span, part.moments, self._basis[known:])
            part.images = np.concatenate([part.images, added])
        return True

    def _transform(self, matrix: np.ndarray) -> None:
        self._basis = matrix @ self._basis
        for part in self._slices.values():
            part.images = matrix @ part.images

    def _regain(self, gain: np.ndarray) -> None:
        """Carry the basis over to new gains, and recompute its images."""
        start = self._basis * (gain > 0)
        self._gain = gain
        self._transform(np.empty((0, len(self._basis))))
        self._extend(start)
        self._unsearched = max(self._unsearched, 0.5)

    def _noise(self, count: int) -> np.ndarray:
        draws = self._random.standard_normal((count, 2 * len(self._gain))).view(complex)
        return draws * (self._gain > 0)


def _ritz(basis: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Falling Ritz values, the rows that mix the basis into Ritz vectors, and their residuals."""
    projected = basis.conj() @ images.T
    values, columns = np.linalg.eigh((projected + projected.conj().T) / 2)
    rotation = columns.T[::-1]
    return values[::-1], rotation, rotation @ (images - projected.T @ basis)
