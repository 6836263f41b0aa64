"""Follows strong sources as they move, and reads each snapshot only once.

A sub-window's Σ x xᴴ is known from its products Y with the eigenvectors B of its day. Nyström's
approximation Y (BᴴY)⁻¹ Yᴴ holds every signal that B hears, wherever that signal then was. What it
leaves is noise, and is taken as white. The window is then a few dozen rows in place of thousands.

Williams and Seeger, "Using the Nyström method to speed up kernel machines" (2001).
"""

import math
from typing import NamedTuple

import numpy as np

from capastream.dsp.subspace.lanczos.covariance_operator import (
    CovarianceOperator,
    Subwindow,
    orthonormal,
)
from capastream.dsp.subspace.lanczos.rayleigh_ritz import falling_pairs

# A summary sees the noise of every earlier sub-window in its basis, and of no later one. That makes
# half, and the spare vectors add a little.
_HELD_SHARE = 0.6


class RitzPairs(NamedTuple):
    sums: np.ndarray
    """The eigenvalues of Σ x xᴴ, falling."""
    vectors: np.ndarray
    subwindow_sums: np.ndarray
    """(sub-windows, pairs, pairs): each one's Σ x xᴴ between the vectors."""
    rises: np.ndarray
    """How much the step raised each eigenvalue beyond what its first half had shown."""


class SubwindowSummaries:
    """Takes over the basis of `window`, which then slides at almost no cost."""

    def __init__(self, window: CovarianceOperator) -> None:
        self._window, self.vectors = window, window.basis
        slots, nodes = len(window.moments), len(window.gain)
        # A sub-window is Σ weight · row rowᴴ, and its floor times the identity.
        self._rows: np.ndarray = np.zeros((slots, 0, nodes), window.precision)
        self._weights, self._floors = np.zeros((slots, 0)), np.zeros(slots)
        self._parts = np.zeros((slots, 0, len(self.vectors)), complex)
        """Each row's rowᴴ v, for each of the `vectors`."""
        self._spans: dict[int, tuple[int, int]] = {}
        for part in window.subwindows:
            self._summarise(part, window.known_products(part))
        window.forget_basis()

    def advance(self) -> None:
        """Catch up with the window."""
        subwindows = self._window.subwindows
        for slot in self._spans.keys() - {part.slot for part in subwindows}:
            self._weights[slot] = self._floors[slot] = 0
            del self._spans[slot]
        for part in subwindows:
            if self._spans.get(part.slot) != (part.start, part.stop):
                self._summarise(part, self._window.subwindow_product(part, self.vectors))

    def strongest_rows(self, part: Subwindow, count: int) -> np.ndarray:
        """What the `count` strongest signals looked like during `part`."""
        return self._rows[part.slot, : 2 * count : 2]

    def step(self, count: int, starts: np.ndarray) -> RitzPairs:
        """A power step without the noise for the best `count` vectors, joined by any `starts`."""
        used = max(self._spans) + 1
        rows = self._rows[:used].reshape(-1, self._rows.shape[2])
        weights, floor = self._weights[:used, :, None], self._floors.sum()
        scale = abs(weights).max() or 1.0  # Single precision must not overflow.
        parts = self._parts[:used].reshape(len(rows), -1)
        mixes = parts * (weights / scale).reshape(-1, 1)
        mixes = falling_pairs(parts.conj().T @ mixes)[1][:count] @ mixes.T
        stepped = (mixes.astype(rows.dtype) @ rows).astype(complex)
        halfway = scale * np.sqrt(np.vecdot(stepped, stepped).real)
        basis = orthonormal(np.concatenate([stepped, starts]), 0)

        parts = (rows @ basis.T.conj().astype(rows.dtype)).reshape(used, -1, len(basis))
        parts = parts.astype(complex)
        between = parts.swapaxes(1, 2) @ (weights * parts.conj())
        excesses, turn = falling_pairs(between.sum(axis=0))
        self.vectors = turn @ basis
        self._parts = np.zeros((*self._weights.shape, len(basis)), complex)
        self._parts[:used] = parts.conj() @ turn.T
        order = [part.slot for part in self._window.subwindows]
        between = turn.conj() @ between[order] @ turn.T
        between += self._floors[order, None, None] * np.eye(len(basis))
        rises = excesses[: len(halfway)] - halfway[: len(excesses)]
        return RitzPairs(excesses + floor, self.vectors, between, rises)

    def _summarise(self, part: Subwindow, products: np.ndarray) -> None:
        window, basis, slot = self._window, self.vectors, part.slot
        self._spans[slot] = part.start, part.stop
        if (missing := 2 * len(basis) - self._weights.shape[1]) > 0:
            self._weights = np.pad(self._weights, [(0, 0), (0, missing)])
            self._rows, self._parts = (
                np.pad(each, [(0, 0), (0, missing), (0, 0)]) for each in (self._rows, self._parts)
            )
        self._weights[slot] = self._floors[slot] = 0
        if not (energy := window.energy(slot)):
            return
        powers, turn = falling_pairs(basis.conj() @ products.T / energy)
        signals = turn / (energy * np.sqrt(np.maximum(powers, window.rounding)))[:, None] @ products
        left = max(1 - np.vdot(signals, signals).real, 0.0)
        self._floors[slot] = energy * left / (np.count_nonzero(window.gain) - len(basis))
        # Within the basis, the products hold the noise already.
        rows, weights = self._rows[slot, : 2 * len(basis)], self._weights[slot, : 2 * len(basis)]
        rows[::2], rows[1::2] = signals, basis
        weights[::2], weights[1::2] = energy, -self._floors[slot]
        self._parts[slot, : len(rows)] = (rows @ basis.T.conj()).conj()


def with_noise_restored(pairs: RitzPairs, noise: float, ratio: float, fresh: float) -> RitzPairs:
    """The eigenvalues as the snapshots themselves would give them, which the threshold is for.

    With `ratio` nodes to a snapshot, a signal of ℓ times the `noise` gains ratio/ℓ by fitting
    that noise. Summaries hold part of the gain, and none of it if the whole window is `fresh`.
    """
    held = _HELD_SHARE * (1 - fresh) * ratio
    excesses = pairs.sums / noise - 1 - ratio
    strengths = (excesses + np.sqrt(np.maximum(excesses**2 - 4 * held, 0))) / 2
    strengths = np.maximum(strengths, math.sqrt(2 * ratio))
    added = noise * (ratio - held) / strengths
    factors = 1 + np.diag(added / pairs.sums)
    return pairs._replace(sums=pairs.sums + added, subwindow_sums=pairs.subwindow_sums * factors)


def owes_all_to_motion(shares: np.ndarray, values: np.ndarray, strong: int, limit: float) -> bool:
    """Whether the pairs after the `strong` stay under `limit`, but for their copies of those.

    In any one sub-window, a pair that motion raised carries the waveforms of the strong ones.
    """
    if strong == len(values):
        return True
    own, mixed = shares[:, :strong, :strong], shares[:, :strong, strong:]
    copied = mixed.conj().swapaxes(1, 2) @ np.linalg.solve(own + 1e-12 * np.eye(strong), mixed)
    sizes = np.sqrt(values[strong:])
    left = (shares[:, strong:, strong:] - copied).sum(axis=0) * sizes * sizes[:, None]
    return bool(np.linalg.eigvalsh(left)[-1] < limit)
