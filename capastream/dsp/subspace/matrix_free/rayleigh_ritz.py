"""The eigenpairs that a small basis and its products give, and their step out of that basis.

With a Ritz pair (θ, v) and its residual r = Rv − θv, the noise σ² of R taken off, Nyström's
approximation gives the eigenvalue θ + ‖r‖²/(θ − σ²) and the vector (R − σ²)v. For a beam on a
source of ℓ times the noise, that eigenvalue is the sample covariance's own, (1 + ℓ)(1 + N/Tℓ)σ²,
and that vector holds the score of the source's direction.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from capastream.dsp.noise.floor import STRONG
from capastream.dsp.subspace.eigensolver import Request
from capastream.dsp.subspace.matrix_free.covariance_operator import CovarianceOperator, orthonormal


class NoiseFloor(NamedTuple):
    """`NoiseFloors`, for one bin."""

    rank: int
    noise: float
    threshold: float
    snapshots: float

    def least_power(self, nodes: int) -> float:
        """That of the weakest source whose eigenvalue reaches the threshold."""
        # A source ℓ times the noise has the eigenvalue (1 + ℓ)(1 + N/(Tℓ)) times the noise.
        ratio = nodes / self.snapshots
        excess = self.threshold - self.noise * (1 + ratio)
        return (excess + math.sqrt(max(excess**2 - 4 * ratio * self.noise**2, 0))) / 2


class Solution(NamedTuple):
    """`Eigenpairs`, for one bin."""

    values: np.ndarray
    vectors: np.ndarray
    shares: np.ndarray
    floor: NoiseFloor


@dataclass(frozen=True, eq=False)
class Ritz:
    """The best approximations to eigenpairs within the basis, strongest first."""

    values: np.ndarray
    rotation: np.ndarray
    """The rows that mix the basis into the vectors."""
    vectors: np.ndarray
    residuals: np.ndarray
    leaks: np.ndarray
    """‖r‖²/θ: the power outside the basis that is coherent with each one's waveform."""
    unread: np.ndarray
    """What the noise that predicted products lack would add to each eigenvalue."""
    estimates: list[float]
    """Of the eigenvalues, which lie above the Ritz values."""
    floor: NoiseFloor
    is_full: bool
    """Whether the signal fills the basis, as clutter does."""

    def count_over(self, thresholds: float) -> int:
        return sum(value > thresholds * self.floor.threshold for value in self.estimates)

    @cached_property
    def strong(self) -> int:
        return min(self.count_over(STRONG), self.floor.rank)

    @property
    def background(self) -> tuple[float, float]:
        """The level that an error is compared with, and the threshold over that."""
        if not self.is_full:
            return self.floor.noise, self.floor.threshold
        clutter = max(self.floor.noise, self.estimates[self.floor.rank // 2])
        return clutter, 2 * clutter


class RitzSpace:
    """The basis of a `window` while that is solved. Its `trace` is the whitened covariance's."""

    def __init__(
        self,
        window: CovarianceOperator,
        request: Request,
        trace: float,
        random: np.random.Generator,
    ) -> None:
        self.window, self.request, self._trace, self._random = window, request, trace, random
        self.loss = request.loss if isinstance(request.loss, float) else float(request.loss[0])
        self.ratio = window.nodes * self.loss / window.snapshots
        """Nodes over independent snapshots."""
        self._products = window.products.sum(axis=1)

    def extend(self, vectors: np.ndarray, predicted: bool = False) -> np.ndarray:
        """Returns the whole window's products of the rows that are new."""
        added = self.window.extend(vectors, predicted).sum(axis=1)
        self._products = np.concatenate([self._products, added])
        return added

    def keep(self, ritz: Ritz, count: int) -> None:
        """Reduce the basis to the first so many pairs."""
        if count < len(ritz.values):
            self.window.transform(ritz.rotation[:count])
            self._products = ritz.rotation[:count] @ self._products

    def random_vectors(self, count: int) -> np.ndarray:
        gain = self.window.gain
        return self._random.standard_normal((count, 2 * len(gain))).view(complex) * (gain > 0)

    def pairs(self, of_beams: bool = False) -> Ritz:
        """Estimates are lower bounds, or where the basis is `of_beams`, Nyström's.

        A Lanczos vector has fitted the noise, and Nyström's estimate could be too high for it.
        """
        window, snapshots = self.window, self.window.snapshots
        values, rotation = falling_pairs(window.projections.sum(axis=0) / snapshots)
        vectors = rotation @ window.basis
        residuals = rotation / snapshots @ self._products - values[:, None] * vectors
        energies = np.vecdot(residuals, residuals).real
        leaks = energies / np.maximum(values, max(1e-12 * values[0], 1e-300))
        estimates, unread = values + leaks, 0 * values
        if of_beams:
            freedom = max(window.nodes - len(values), 1) * max(snapshots - len(values), 1)
            noise = max(self._trace - estimates.sum(), 0) * snapshots / freedom
            # Under ℓ = √(N/T), a source raises no eigenvalue.
            raised = values > noise * (1 + math.sqrt(self.ratio)) + 1e-12 * values[0]
            excesses = np.where(raised, values - noise, np.inf)
            counts = np.vecdot(rotation, rotation @ window.unread.sum(axis=0).T).real
            unread = counts * (self.ratio * noise**2 / snapshots) / excesses
            estimates = np.where(raised, values + energies / excesses + unread, estimates)
        parts, listed = [values, rotation, vectors, residuals, leaks, unread], estimates.tolist()
        if (ordered := sorted(listed, reverse=True)) != listed:
            parts = [part[np.argsort(-estimates, kind="stable")] for part in parts]
        values, rotation, vectors, residuals, leaks, unread = parts
        floor = self._floor(np.array(ordered))
        is_full = floor.rank >= self.request.cap
        return Ritz(values, rotation, vectors, residuals, leaks, unread, ordered, floor, is_full)

    def solution(self, ritz: Ritz, kept: int) -> Solution:
        """Nyström's eigenpairs of the signal, and the values of the others that are `kept`."""
        window, (rank, noise, *_) = self.window, ritz.floor
        rows = self.request.rows(rank, len(ritz.values))
        least = max(1e-12 * ritz.values[0], 1e-300)
        excesses, values = ritz.values[:rows] - noise, np.array(ritz.estimates[:kept])
        if kept <= rows:  # The next eigenvalue is at least the noise.
            values = np.append(values, noise)
        vectors = excesses[:, None] * ritz.vectors[:rows] + ritz.residuals[:rows]
        vectors *= np.maximum(excesses, max(noise * math.sqrt(self.ratio), least))[:, None] ** -0.5
        mix = ritz.rotation[:rows] * np.maximum(ritz.values[:rows, None], least) ** -0.5
        if rank:
            powers, turn = falling_pairs(vectors[:rank].conj() @ vectors[:rank].T)
            vectors[:rank] = turn * np.maximum(powers, least)[:, None] ** -0.5 @ vectors[:rank]
            values[:rank] = powers + noise + abs(turn) ** 2 @ ritz.unread[:rank]
            mix[:rank] = turn @ mix[:rank]
        if rows > rank:  # Noiseless data leave no residual, and then any other vectors serve.
            vectors = orthonormal(np.concatenate([vectors, ritz.vectors[::-1]]), rank)[:rows]
        projections = window.projections[[part.slot for part in window.subwindows]]
        shares = mix.conj() @ projections @ (mix.T / window.snapshots)
        return Solution(values, vectors, shares, ritz.floor)

    def _floor(self, values: np.ndarray) -> NoiseFloor:
        trace, snapshots = np.array([self._trace]), np.array([float(self.window.snapshots)])
        floors = self.request.floors(values[None], trace, self.window.nodes, snapshots)
        return NoiseFloor(*[field.item() for field in floors])


def falling_pairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Hermitian `matrix`, and its eigenvectors as rows."""
    values, columns, _ = scipy.linalg.lapack.zheevd(matrix)  # NumPy's checks take twice as long.
    return values[::-1], columns.T[::-1]
