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
from capastream.dsp.subspace.prescreen import has_narrow_beams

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
        self.estimate = self._stated = NoiseEstimate(0 * array.whitening, array.whitening)
        self._measured: np.ndarray | float | None = None
        self._logged = False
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
        array, known = self._array, self._array.noise_spectrum
        # A band's bins, and the diffuse noise in each, change from one window to the next.
        stale = band is not None and self.estimate.decorrelation is not None
        if stale or known is not None or not np.array_equal(self.estimate.gains > 0, live):
            self._as_stated(solver, live, band)
        pairs = self._solved(solver, request)
        stated = array.noise_model.correlation is not None or known is not None
        if span is None or stated or pairs.floors.snapshots.min() < 2:
            return pairs
        rank, window = int(pairs.floors.ranks.max()), span[1] - span[0]
        if not stale and rank <= self._rank and span[1] < self._due:
            return pairs
        learned = stale or self.estimate.gains is not self._stated.gains or self._loss > 1
        if learned or _may_be_noise(pairs, solver.snapshots, min(live.sum() / 2, request.cap)):
            before, pairs = self.estimate.gains, self._renewed(solver, request, pairs, band)
            changed = self.estimate.gains is not before
            # A diffuse field can change at any time, but the receivers' own levels last.
            settled = not changed and self.estimate.decorrelation is None and self._loss <= 1
            self._wait = min(4 * self._wait, _LONGEST_WAIT_WINDOWS) if settled else 1
            self._rank = max(int(pairs.floors.ranks.max()), 0 if changed else self._rank)
            self._due = span[1] + self._wait * window
        else:
            self._rank, self._due = rank, span[1] + window
        return pairs

    def _as_stated(self, solver: Solver, live: np.ndarray, band: Band | None) -> None:
        array, matrices, self._measured = self._array, None, self._array.noise_snapshots
        gains = array.whitening * live
        if array.noise_spectrum is not None:
            widths = np.zeros(1) if band is None else band.widths
            covariances, self._measured = array.noise_spectrum.within(
                _frequencies(array, band), widths
            )
            covariances = (covariances * np.outer(gains, gains))[:, live][:, :, live]
            matrices = decorrelation(covariances, live)
        elif array.noise_model.correlation is not None:
            matrices = array.noise_model.decorrelation(live)[None]
        self.estimate = self._stated = NoiseEstimate(gains, gains, matrices)
        self._fit, self._rank, self._loss = None, 0, 1.0

    def _solved(self, solver: Solver, request: Request) -> Eigenpairs:
        loss: np.ndarray | float = self._loss
        if self._measured is not None:
            loss = measured_noise_loss(self._array.nodes, solver.snapshots, self._measured)
        if self._measured is not None or self._loss > 1:
            request = dataclasses.replace(request, loss=loss)
        return solver.solve(request, self.estimate.gains, self.estimate.decorrelation)

    def _renewed(
        self, solver: Solver, request: Request, pairs: Eigenpairs, band: Band | None
    ) -> Eigenpairs:
        """The eigenpairs under a new estimate."""
        array, before, loss, stated = self._array, self.estimate, self._loss, self._stated.gains
        live, snapshots = np.flatnonzero(stated), solver.snapshots
        count = min(len(live), FITTED_NODES, int(snapshots.min() / 2))
        whole, frequencies = count == len(live), _frequencies(array, band)
        if whole or count >= FITTED_NODES // 4:
            nodes = np.sort(np.random.default_rng(0).permutation(live)[:count])
            scales, shapes, distances = np.outer(stated[nodes], stated[nodes]), None, None
            if array.nodes <= (_MOST_CORRELATED_NODES if band is None else FITTED_NODES):
                shapes = coherences(array, nodes, frequencies) * (scales / stated.max() ** 2)
            if whole and band is None and has_narrow_beams(array):
                places = array.positions[nodes]
                distances = np.linalg.norm(places[:, None] - places, axis=-1)
            current = self._fit if self._fit and len(self._fit.levels) == count else None
            covariances = solver.covariances(nodes) * scales
            # With no coherence to fit to them, some of the nodes can show only a loss.
            if (
                whole
                or shapes is not None
                or _loss(np.linalg.eigvalsh(covariances)[:, ::-1], snapshots) > 1
            ):
                fit, values = fit_noise(
                    covariances, snapshots, array.tolerance, shapes, distances, current
                )
                if fit is not current:
                    self._adopt(fit, whole, frequencies)
                if pairs.values.shape[1] < len(live):  # The solver cannot see the noise's spread.
                    self._loss = _loss(values, snapshots)
            else:
                self._loss = 1.0
        if self.estimate is not before or self._loss != loss:
            pairs = self._solved(solver, request)
        if not whole and self.estimate.decorrelation is None and not overflows(pairs, request):
            pairs = self._levelled(solver, request, pairs)
        gains = self.estimate.gains
        if not np.array_equal(gains, stated):
            # A level is due either to a node's noise or to its gain. The signals show which.
            sizes = np.sqrt(signal_powers(pairs).sum(axis=0))
            as_noise, as_gain = (sizes @ each / np.linalg.norm(each) for each in (gains, stated))
            self.estimate = replace(self.estimate, response=stated if as_gain > as_noise else gains)
        return pairs

    def _adopt(self, fit: NoiseFit, whole: bool, frequencies: np.ndarray) -> None:
        """A fit to some of the nodes gives the coherences' weights, but not every node's level."""
        gains, matrices = self._stated.gains.copy(), None
        live = gains > 0
        if whole and fit.parameters:
            gains[live] /= np.sqrt(fit.levels)
            if fit.is_correlated:
                matrices = decorrelation(
                    fit.covariances / np.sqrt(np.outer(fit.levels, fit.levels)), live
                )
        elif fit.weights is not None:
            shapes = coherences(self._array, np.flatnonzero(live), frequencies)
            shared = np.einsum("bk,bkij->bij", fit.weights / gains.max() ** 2, shapes)
            matrices = decorrelation(
                np.eye(live.sum()) + shared * np.outer(gains[live], gains[live]), live
            )
        else:
            if self._fit is not None:
                self.estimate, self._fit = self._stated, None
            return
        if matrices is not None and not self._logged:
            self._logged = True
            log.info("the noise is correlated between nodes, and has been learned")
        self.estimate, self._fit = NoiseEstimate(gains, gains, matrices), fit

    def _levelled(self, solver: Solver, request: Request, pairs: Eigenpairs) -> Eigenpairs:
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
            pairs = self._solved(solver, request)
        return pairs


def _loss(values: np.ndarray, snapshots: np.ndarray) -> float:
    """The snapshots that count as one, by the spread of the noise among all these eigenvalues."""
    nodes = values.shape[1]
    floors = noise_floors(values, values.sum(axis=1), nodes, snapshots, nodes, SIGNIFICANCE)
    return float(np.median(snapshots / floors.snapshots))


def _frequencies(array: Array, band: Band | None) -> np.ndarray:
    return np.array([array.frequency]) if band is None else band.frequencies


def signal_powers(pairs: Eigenpairs) -> np.ndarray:
    """(bins, N): each node's power in the signal subspace, but for any one node's own noise."""
    shares, rows = abs(pairs.vectors) ** 2, pairs.vectors.shape[1]
    powers = pairs.values[:, :rows] - pairs.floors.noise[:, None]
    counted = (np.arange(rows) < pairs.floors.ranks[:, None]) & ~_on_few_nodes(shares)
    return np.asarray(((powers * counted)[:, None] @ shares)[:, 0])


def overflows(pairs: Eigenpairs, request: Request) -> bool:
    """Whether strong waves outnumber the eigenpairs, so that what those leave is not noise."""
    if pairs.floors.ranks.max() < request.cap:
        return False
    strong = pairs.values[:, request.cap - 1] > STRONG * pairs.floors.noise
    return bool((strong & ~_on_few_nodes(abs(pairs.vectors) ** 2)[:, -1]).any())


def _on_few_nodes(shares: np.ndarray) -> np.ndarray:
    """Which eigenvectors lie mostly on nodes with a leverage that no few waves could give."""
    _, rows, nodes = shares.shape
    dominated = shares.sum(axis=1, keepdims=True) > (1 + rows / nodes) / 2
    return np.asarray((shares * dominated).sum(axis=2) > 0.5)


def _may_be_noise(pairs: Eigenpairs, snapshots: np.ndarray, many: float) -> bool:
    """False if the eigenvalues are a few strong ones over white noise, with nothing to learn."""
    ranks, noise, _, effective = pairs.floors
    weakest = pairs.values[np.arange(len(ranks)), ranks - 1]
    return bool(
        (effective < snapshots).any()
        or (ranks >= many).any()
        or ((ranks > 0) & (weakest < STRONG * noise)).any()
        or _on_few_nodes(abs(pairs.vectors) ** 2).any()
    )
