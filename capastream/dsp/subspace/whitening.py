"""Keeps a stream's noise estimate, and renews it when the eigenvalues call for that."""

import dataclasses
import logging

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.channelizer.channelizer import Band
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.noise.estimator import NoiseFit, fit_noise
from capastream.dsp.noise.floor import STRONG, measured_noise_loss, noise_floors
from capastream.dsp.noise.model import NoiseEstimate, coherences, decorrelation
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, Solver
from capastream.dsp.subspace.subspace import bin_frequencies

log = logging.getLogger(__name__)

FITTED_NODES = 64
"""The noise model is fitted to so many nodes at most, which bounds the work."""
# Whitening correlated noise takes time as the square of the nodes. More rely on CFAR alone.
_MOST_CORRELATED_NODES = 512
_LONGEST_WAIT_WINDOWS = 64
_LEVEL_STEPS = 4


class Whitener:
    """Give it a stream's windows in order."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self.estimate = NoiseEstimate(array.whitening, array.whitening)
        self._fit: NoiseFit | None = None
        self._loss, self._rank, self._wait, self._due = 1.0, 0, 1, 0

    def solve(
        self,
        solver: Solver,
        request: Request,
        live: np.ndarray,
        band: Band | None,
        span: tuple[int, int] | None,
    ) -> Eigenpairs:
        """The eigenpairs of the `live` nodes, under the noise that is stated or that they show.

        `span` is the window's first snapshot and its end, or None to take the noise as stated.
        """
        array, bins = self._array, bin_frequencies(self._array, band)
        # A band's bins and their diffuse noise change from one window to the next.
        stale = band is not None and self.estimate.weights is not None
        if stale or not np.array_equal(self.estimate.gains > 0, live):
            stated = array.whitening * live
            self.estimate, self._fit, self._rank = NoiseEstimate(stated, stated), None, 0
        pairs = self._solved(solver, request, bins)
        known = array.noise_model.correlation is not None or array.noise_spectrum is not None
        if span is None or known or pairs.floors.snapshots.min() < 2:
            return pairs
        learned = self._fit is not None or self._loss > 1
        due = stale or pairs.floors.ranks.max() > self._rank or span[1] >= self._due
        if due and (learned or stale or _may_be_noise(pairs, solver.snapshots, int(live.sum()))):
            pairs, changed = self._renewed(solver, request, pairs, bins)
            self._wait = 1 if changed or learned else min(2 * self._wait, _LONGEST_WAIT_WINDOWS)
            self._rank = max(int(pairs.floors.ranks.max()), 0 if changed else self._rank)
            self._due = span[1] + self._wait * (span[1] - span[0])
        return pairs

    def _solved(
        self, solver: Solver, request: Request, bins: tuple[np.ndarray, np.ndarray]
    ) -> Eigenpairs:
        array, loss = self._array, self._loss
        measured = array.noise_snapshots
        if array.noise_spectrum is not None:
            measured = array.noise_spectrum.within(*bins)[1]
        if measured is not None:
            loss = measured_noise_loss(array.nodes, solver.snapshots, measured)
        matrices = decorrelation(array, self.estimate, *bins)
        if loss is not request.loss:
            request = dataclasses.replace(request, loss=loss)
        return solver.solve(request, self.estimate.gains, matrices)

    def _renewed(
        self,
        solver: Solver,
        request: Request,
        pairs: Eigenpairs,
        bins: tuple[np.ndarray, np.ndarray],
    ) -> tuple[Eigenpairs, bool]:
        """The eigenpairs under a new estimate, and whether that differs from the last."""
        array, before, loss = self._array, self.estimate, self._loss
        live, snapshots = np.flatnonzero(before.gains), solver.snapshots
        stated = array.whitening * (before.gains > 0)
        count = min(len(live), FITTED_NODES, int(snapshots.min() / 2))
        whole = count == len(live)
        if whole or count >= FITTED_NODES // 4:
            nodes = np.sort(np.random.default_rng(0).permutation(live)[:count])
            scales, shapes = np.outer(stated[nodes], stated[nodes]), None
            if array.nodes <= (_MOST_CORRELATED_NODES if len(snapshots) == 1 else FITTED_NODES):
                shapes = coherences(array, nodes, bins[0]) * (scales / scales.max())
            current = self._fit if self._fit and len(self._fit.levels) == count else None
            covariances = solver.covariances(nodes) * scales
            fit, values = fit_noise(covariances, snapshots, shapes, array.tolerance, current)
            if fit is not current and (whole or fit.weights is not None or current is not None):
                gains = stated.copy()
                gains[nodes] /= np.sqrt(fit.levels) if whole else 1
                weights = None if fit.weights is None else fit.weights / scales.max()
                is_stated = weights is None and np.array_equal(gains, stated)
                self._fit = None if is_stated else fit
                if not (is_stated and current is None):
                    self.estimate = NoiseEstimate(gains, gains, weights)
            if pairs.values.shape[1] < len(live):  # The solver cannot see the noise's spread.
                floors = noise_floors(values, values.sum(1), count, snapshots, count, SIGNIFICANCE)
                self._loss = float(np.median(snapshots / floors.snapshots))
        if self.estimate is not before or self._loss != loss:
            pairs = self._solved(solver, request, bins)
        if not whole and self.estimate.weights is None:
            pairs = self._levelled(solver, request, pairs, bins)
        gains = self.estimate.gains
        if not np.array_equal(gains, stated):
            # A level is due either to a node's noise or to its gain. The signals show which.
            sizes = np.sqrt(signal_powers(pairs).sum(axis=0))
            as_noise, as_gain = (sizes @ each / np.linalg.norm(each) for each in (gains, stated))
            self.estimate = replace(self.estimate, response=stated if as_gain > as_noise else gains)
        return pairs, self.estimate.gains is not before.gains

    def _levelled(
        self,
        solver: Solver,
        request: Request,
        pairs: Eigenpairs,
        bins: tuple[np.ndarray, np.ndarray],
    ) -> Eigenpairs:
        """Fisher scoring for the levels alone, whose information is diagonal on a large array."""
        for _ in range(_LEVEL_STEPS):
            gains, floors = self.estimate.gains, pairs.floors
            live, total = gains > 0, floors.snapshots.sum()
            own = (solver.powers * gains**2 - signal_powers(pairs)) / floors.noise[:, None]
            levels = np.maximum(floors.snapshots @ own[:, live] / total, 1e-6)
            levels /= np.median(levels)
            # A strong signal's rounding, and the solver's tolerance, add to a level's error.
            rounding = (pairs.values[:, 0] / floors.noise).max() / len(levels) / 100
            statistic = total / (1 + rounding) * np.sum(np.log(levels) ** 2) / 2
            if statistic < 2 * critical_value(len(levels) / 2, SIGNIFICANCE):
                break
            gains = gains.copy()
            gains[live] /= np.sqrt(levels)
            self.estimate = NoiseEstimate(gains, gains)
            pairs = self._solved(solver, request, bins)
        return pairs


def signal_powers(pairs: Eigenpairs) -> np.ndarray:
    """(bins, N): each node's power in the signal subspace, but for any one node's own noise."""
    shares, rows = abs(pairs.vectors) ** 2, pairs.vectors.shape[1]
    powers = pairs.values[:, :rows] - pairs.floors.noise[:, None]
    counted = (np.arange(rows) < pairs.floors.ranks[:, None]) & ~_on_few_nodes(shares)
    return np.asarray(((powers * counted)[:, None] @ shares)[:, 0])


def _on_few_nodes(shares: np.ndarray) -> np.ndarray:
    """Which eigenvectors lie mostly on nodes with a leverage that no few waves could give."""
    _, rows, nodes = shares.shape
    dominated = shares.sum(axis=1, keepdims=True) > (1 + rows / nodes) / 2
    return np.asarray((shares * dominated).sum(axis=2) > 0.5)


def _may_be_noise(pairs: Eigenpairs, snapshots: np.ndarray, nodes: int) -> bool:
    """False if the eigenvalues are a few strong ones over white noise, with nothing to learn."""
    ranks, noise, _, effective = pairs.floors
    weakest = pairs.values[np.arange(len(ranks)), ranks - 1]
    return bool(
        (effective < snapshots).any()
        or (2 * ranks >= nodes).any()
        or ((ranks > 0) & (weakest < STRONG * noise)).any()
        or _on_few_nodes(abs(pairs.vectors) ** 2).any()
    )
