"""Learns the nodes' noise levels, and the noise that they share, from all bins at once.

In each bin the noise is σ² D + γ Γ. The levels D are common to all bins, and Γ is the coherence of
a field from all round or from the horizon, at that bin's frequency. The fit is by least squares,
weighted first by R⁻¹, which nulls strong sources unasked, and then by the noise's own subspace.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.subspace.model_order import ranks_above_edge
from capastream.dsp.wideband.bins import DYNAMIC_RANGE

_PASSES = 4
_REMEMBERED_WINDOWS = 4
# A source that is left in would pass for noise, so noise may go with them one time in five.
_GENEROUS = 0.2
# Receivers have noise of their own, and no array matches a field's coherence to better than this.
_LEAST_OWN = 1e-3
# A step lowers a level by 7 dB at most.
_LEAST_STEP = 0.2


class LearnedNoise(NamedTuple):
    levels: np.ndarray
    """Of each node, as a ratio to the stated one."""
    decorrelation: np.ndarray | None
    """(bins, N, N): Hermitian matrices that whiten what is left once the levels are even."""
    doubt: np.ndarray | float = 0.0
    """In each bin, the SNR that the array's error can make of the shared noise."""


class _Estimate(NamedTuple):
    own: np.ndarray
    shared: np.ndarray
    deviations: np.ndarray
    """How many standard deviations each bin's shared noise is over none."""
    shape: np.ndarray
    known: np.ndarray
    """Whether each bin could show it at all."""

    @property
    def evidence(self) -> float:
        """Twice its log-likelihood over the bins together, or in the one that shows it most."""
        pooled = max(self.deviations.sum(), 0) ** 2 / len(self.own)
        return float(max(pooled, self.deviations.max() ** 2 - 2 * math.log(len(self.own))))

    def covariances(self, levels: np.ndarray) -> np.ndarray:
        return self.own[:, None, None] * np.diag(levels) + self.shared[:, None, None] * self.shape


class NoiseMemory:
    """Levels change slowly, so where the nodes share no noise, one lesson serves for a while."""

    def __init__(self) -> None:
        self._last: tuple[bytes, LearnedNoise] | None = None
        self._start = self._stop = self._due = 0

    def advance(self, start: int, stop: int) -> None:
        self._start, self._stop = start, stop

    def learned(self, gains: np.ndarray, learn: Callable[[], LearnedNoise]) -> LearnedNoise:
        last = self._last
        stale = last is None or last[0] != gains.tobytes() or self._start >= self._due
        if last is None or stale or last[1].decorrelation is not None:
            last = self._last = gains.tobytes(), learn()
            self._due = self._start + _REMEMBERED_WINDOWS * (self._stop - self._start)
        return last[1]


def learn_noise(
    covariances: np.ndarray,
    snapshots: np.ndarray,
    frequencies: np.ndarray,
    array: Array,
    gains: np.ndarray,
) -> LearnedNoise:
    """From the (bins, N, N) `covariances` of the live nodes, after their `gains`."""
    nodes, traces = covariances.shape[1], covariances.trace(0, 1, 2).real
    covariances = covariances / np.maximum(traces, 1e-300)[:, None, None]
    covariances += DYNAMIC_RANGE * np.eye(nodes)
    shapes = _coherences(array, gains, frequencies)
    precisions = np.linalg.inv(covariances)
    # What no other node predicts of a node is near its own noise.
    levels = np.exp(-np.log(abs(precisions.diagonal(0, 1, 2))).mean(axis=0))
    levels /= np.median(levels)
    last: _Estimate | None = None
    crowded = np.zeros(len(snapshots), bool)
    for step in range(_PASSES):
        weighted = precisions @ covariances @ precisions
        fits = [_fit(weighted, precisions, snapshots, levels, shape) for shape in shapes]
        best = max(fits, key=lambda fit: fit.evidence)
        diffuse = best.evidence > 2 * chance_limit(0.5, DOUBT)
        if not diffuse:
            best = _fit(weighted, precisions, snapshots, levels, 0 * shapes[0])
        elif last is not None and last.shape is best.shape:
            # Where little is left once the sources are out, the last estimate is the better one.
            kept = crowded | ~best.known
            best = best._replace(
                own=np.where(kept, last.own, best.own),
                shared=np.where(kept, last.shared, best.shared),
            )
        levels, uneven = _refitted_levels(weighted, precisions, snapshots, levels, best)
        if step and not (diffuse or uneven):
            break
        precisions, ranks = _noise_precisions(covariances, best.covariances(levels), snapshots)
        last, crowded = best, 2 * ranks >= nodes
    levels = levels if uneven else np.ones(nodes)
    if not diffuse:
        return LearnedNoise(levels, None)
    noise = best.covariances(levels) / np.sqrt(np.outer(levels, levels))
    roots = _inverse_roots(noise * nodes / noise.trace(0, 1, 2)[:, None, None])
    # Whitening magnifies the error of the shared part, but makes none of the nodes' own.
    stray = array.tolerance * np.linalg.norm(roots, axis=(1, 2)) / math.sqrt(nodes)
    share = np.minimum(np.linalg.norm(roots - np.eye(nodes), axis=(1, 2)), 1)
    return LearnedNoise(levels, roots, share * ((1 + stray) ** 2 - 1))


def _coherences(array: Array, gains: np.ndarray, frequencies: np.ndarray) -> list[np.ndarray]:
    places, live = array.positions[gains > 0], gains[gains > 0]
    offsets, wavenumbers = places[:, None] - places, 2 * math.pi * frequencies / array.speed
    apart, level = (
        np.multiply.outer(wavenumbers, np.linalg.norm(each, axis=-1))
        for each in (offsets, offsets[..., :2])
    )
    scales = np.outer(live, live) / np.mean(live**2)
    return [np.sinc(apart / math.pi) * scales, scipy.special.j0(level) * scales]


def _fit(
    weighted: np.ndarray,
    precisions: np.ndarray,
    snapshots: np.ndarray,
    levels: np.ndarray,
    shape: np.ndarray,
) -> _Estimate:
    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("bij,bji->b", first, second).real

    even, field = precisions * levels, precisions @ shape
    size, overlap, own = product(even, even), product(even, field), product(field, field)
    seen = weighted.diagonal(0, 1, 2).real @ levels
    # What of the field's shape the levels could not stand in for.
    distinct = own - overlap**2 / size
    distinct = np.where(distinct > 1e-6 * own, distinct, np.inf)
    score = product(weighted, shape) - overlap * seen / size
    shared = np.maximum(score / distinct, 0)
    least = _LEAST_OWN * shared + 1e-12
    rest = np.maximum((seen - overlap * shared) / size, least)
    return _Estimate(
        rest, shared, score * np.sqrt(snapshots / distinct), shape, np.isfinite(distinct)
    )


def _refitted_levels(
    weighted: np.ndarray,
    precisions: np.ndarray,
    snapshots: np.ndarray,
    levels: np.ndarray,
    fit: _Estimate,
) -> tuple[np.ndarray, bool]:
    """The levels after one step of Fisher scoring, and whether they evidently differ."""
    expected = np.einsum("bij,bji->bi", precisions @ fit.covariances(levels), precisions).real
    score = snapshots * fit.own @ (weighted.diagonal(0, 1, 2).real - expected)
    information = np.tensordot(snapshots * fit.own**2, abs(precisions) ** 2, 1)
    # A prior that levels are even, give or take their own size, settles what the data cannot.
    step = np.linalg.solve(information + np.diag(levels**-2.0), score + (1 - levels) / levels**2)
    levels = np.maximum(levels + step, _LEAST_STEP * levels)
    levels /= np.median(levels)
    if len(levels) == 2:  # One equation is left beside a source, and the noise's size takes it.
        return np.ones(2), False
    totals = information.sum(axis=0)
    errors = levels - totals @ levels / totals.sum()
    limit = 2 * chance_limit((len(levels) - 1) / 2, DOUBT)
    return levels, bool(errors @ information @ errors > limit)


def _noise_precisions(
    covariances: np.ndarray, noise: np.ndarray, snapshots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of each bin's `noise`, less the dimensions above it; and their count."""
    roots, nodes = _inverse_roots(noise), noise.shape[1]
    values, axes = np.linalg.eigh(roots @ covariances @ roots)
    ranks = ranks_above_edge(values[:, ::-1], values.sum(axis=1), nodes, snapshots, _GENEROUS)
    quiet = np.arange(nodes) < nodes - ranks[:, None]
    level = np.maximum((values * quiet).sum(axis=1) / quiet.sum(axis=1), 1e-9)
    axes = roots @ axes * quiet[:, None]
    return axes @ axes.conj().swapaxes(1, 2) / level[:, None, None], ranks


def _inverse_roots(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return axes / np.sqrt(np.maximum(values, 1e-9 * values[:, -1:]))[:, None] @ axes.swapaxes(1, 2)
