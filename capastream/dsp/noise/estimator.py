"""Fits the noise model to sample covariances, and chooses how much of the model they support.

One step of Fisher scoring is the weighted least-squares fit min ‖W^½ (R − Q) W^½‖². The first step
has W = R⁻¹, which nulls strong sources without counting them. Later steps have W = Q⁻¹ less the
signal subspace. The candidates are compared by a penalised likelihood in which each has its own
best rank, so a source is never traded for a noise term that needs more parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from capastream.dsp.noise.floor import DYNAMIC_RANGE, noise_floors
from capastream.dsp.noise.model import FIELDS, inverse_roots

_SCORING_STEPS = 4
# The log-likelihood that each real parameter must earn: twice what Akaike's criterion asks.
_PENALTY = 2.0
# Coupling can have either sign, but changes the noise in no beam by more than this share.
_MOST_COUPLING = 0.7
# A source that is left in would be fitted as noise, so the rank is overestimated.
_RANK_FALSE_ALARM = 0.2
_SHORT_BASELINES = 1 / 3


class NoiseFit(NamedTuple):
    covariances: np.ndarray
    """(bins or 1, n, n), each up to a factor."""
    levels: np.ndarray
    """(n,): each node's own noise, with a median of 1."""
    weights: np.ndarray | None = None
    """(bins, shapes): each coherence's power, over that of a level of 1."""
    parameters: int = 0

    @property
    def is_correlated(self) -> bool:
        return int(np.count_nonzero(self.covariances)) > len(self.covariances) * len(self.levels)


def fit_noise(
    covariances: np.ndarray,
    snapshots: np.ndarray,
    tolerance: float,
    shapes: np.ndarray | None,
    distances: np.ndarray | None,
    current: NoiseFit | None,
) -> tuple[NoiseFit, np.ndarray]:
    """The best of the stated noise, the `current` fit and new fits; and its whitened eigenvalues.

    `covariances` (bins, n, n) and `shapes` (bins, shapes, n, n) are whitened as the array states.
    With the `distances` between the nodes, any correlation on the short baselines is tried too.
    """
    nodes, traces = covariances.shape[1], np.maximum(covariances.trace(0, 1, 2).real, 1e-300)
    covariances = covariances / traces[:, None, None] + DYNAMIC_RANGE * np.eye(nodes)
    # No model is asked to explain the array's own error, taken as uniform up to the tolerance.
    limited = 1 / (1 / snapshots + tolerance**2 / (3 * nodes))
    fits = [NoiseFit(np.eye(nodes)[None], np.ones(nodes)), *filter(None, [current])]
    if nodes > 2:  # Two nodes' levels cannot be told from a source.
        fits.append(_scored(covariances, limited, None, with_levels=True))
    if shapes is not None:
        fits += [_scored(covariances, limited, shapes, each) for each in {False, nodes > 2}]
    if distances is not None:
        fit = _on_short_baselines(covariances, snapshots, distances)
        # What its many parameters can overfit is the sampling error, and not the array's.
        fits.append(fit._replace(parameters=math.ceil(fit.parameters * limited[0] / snapshots[0])))
    judged = [_cost(covariances, limited, fit) for fit in fits]
    sizes = [1 if fit is current else fit.parameters for fit in fits]
    best = int(np.argmin([cost for cost, _ in judged] + _PENALTY * np.array(sizes)))
    return fits[best], judged[best][1]


def _on_short_baselines(
    covariance: np.ndarray, snapshots: np.ndarray, distances: np.ndarray
) -> NoiseFit:
    """Coupling and extended emission, of any form, by iterated principal factors.

    Wijnholds and van der Veen, "Self-calibration of radio astronomical arrays with non-diagonal
    noise covariance matrix" (2009).
    """
    short = distances <= np.quantile(distances, _SHORT_BASELINES) * (1 + 1e-6)
    # At first, the signal is what stands over the nodes' unique variances.
    noise = np.diag(1 / abs(np.linalg.inv(covariance[0]).diagonal()))[None]
    for step in range(1 + _SCORING_STEPS):
        roots = inverse_roots(noise)
        values, axes = np.linalg.eigh((roots @ covariance @ roots)[0])
        floors = noise_floors(
            values[None, ::-1],
            values.sum()[None],
            len(values),
            snapshots,
            len(values) // 3,
            _RANK_FALSE_ALARM,
        )
        level, rank = floors.noise[0], floors.ranks[0]
        signal = (np.arange(len(values)) >= len(values) - rank) & (values > 2 * level * (not step))
        factors = np.linalg.solve(roots[0], axes[:, signal] * np.sqrt(values[signal] - level))
        noise = (covariance - factors @ factors.conj().T) * short
    levels = abs(noise[0].diagonal())
    return NoiseFit(noise, levels / np.median(levels), None, int(short.sum()))


def _cost(
    covariances: np.ndarray, snapshots: np.ndarray, fit: NoiseFit
) -> tuple[float, np.ndarray]:
    """The penalised negative log-likelihood at each bin's best rank, and the eigenvalues."""
    roots = inverse_roots(fit.covariances)
    values = np.maximum(np.linalg.eigvalsh(roots @ covariances @ roots), 1e-300)
    nodes, sizes = values.shape[1], np.arange(1, values.shape[1] + 1)
    # For the smallest m: m log(arithmetic mean / geometric mean).
    spreads = sizes * np.log(np.cumsum(values, axis=1) / sizes) - np.cumsum(np.log(values), axis=1)
    costs = snapshots[:, None] * spreads + _PENALTY * (nodes**2 - sizes**2)
    return float(costs.min(axis=1).sum()), values[:, ::-1]


def _scored(
    covariances: np.ndarray, snapshots: np.ndarray, shapes: np.ndarray | None, with_levels: bool
) -> NoiseFit:
    bins, nodes, _ = covariances.shape
    precisions, levels = np.linalg.inv(covariances), np.ones(nodes)
    if with_levels:  # The part of a node that no other node predicts is near its own noise.
        levels = np.exp(-np.log(abs(precisions.diagonal(0, 1, 2))).mean(axis=0))
        levels /= np.median(levels)
    unique, lowest = levels, levels / (2 if shapes is None else 8)
    for step in range(_SCORING_STEPS):
        terms = np.broadcast_to(np.diag(levels), (bins, 1, nodes, nodes))
        if shapes is not None:
            terms = np.concatenate([terms, shapes], axis=1)
        weighted = precisions @ covariances @ precisions
        powers = _powers(terms, precisions, weighted, snapshots)
        if with_levels:
            expected = precisions @ np.einsum("bk,bkij->bij", powers, terms) @ precisions
            scores = (snapshots * powers[:, 0]) @ (weighted - expected).diagonal(0, 1, 2).real
            information = np.tensordot(snapshots * powers[:, 0] ** 2, abs(precisions) ** 2, 1)
            # A prior that levels are equal, to within their own size, settles what data cannot.
            information += np.diag(levels**-2.0)
            change = np.linalg.solve(information, scores - np.log(levels) / levels)
            # A level that could fall to zero would turn its node into a signal.
            levels = np.maximum(levels + change, np.maximum(levels, 2 * lowest) / 2)
        weights = powers[:, 1:] / powers[:, :1]
        noise = np.diag(levels) + np.einsum("bk,bkij->bij", weights, terms[:, 1:])
        if step < _SCORING_STEPS - 1:
            precisions, ranks = _noise_precisions(covariances, noise, snapshots)
            lowest = np.minimum(lowest, unique / (1 + 4 * ranks.mean() / (nodes - ranks.mean())))
    shared = np.minimum(np.count_nonzero(weights, axis=1), nodes * (nodes - 1) // 2)
    typical, count = np.median(levels), (nodes - 1) * with_levels + int(shared.sum())
    if not weights.any():
        return NoiseFit(noise[:1], levels / typical, None, count)
    return NoiseFit(noise, levels / typical, weights / typical, count)


def _powers(
    terms: np.ndarray, precisions: np.ndarray, weighted: np.ndarray, snapshots: np.ndarray
) -> np.ndarray:
    """(bins, terms): the least-squares power of the levels and of each coherence."""
    bins, count, nodes, _ = terms.shape
    mixed = precisions[:, None] @ terms
    flat, flipped = mixed.reshape(bins, count, -1), mixed.swapaxes(2, 3).reshape(bins, count, -1)
    information = (flat @ flipped.swapaxes(1, 2)).real
    scores = np.vecdot(terms.reshape(bins, count, -1), weighted.real.reshape(bins, 1, -1))
    # A prior of one snapshot's weight keeps a power near zero where the data say nothing of it.
    sizes = abs(information.diagonal(0, 1, 2))
    ridge = sizes * (np.arange(count) > 0) / (nodes * snapshots[:, None]) + 1e-12 * sizes[:, :1]
    information = information + ridge[:, None] * np.eye(count)

    def solved(used: np.ndarray) -> np.ndarray:
        system = np.where(used[:, None] & used[:, :, None], information, np.eye(count))
        return np.linalg.solve(system, (scores * used)[..., None])[..., 0]

    used = np.ones((bins, count), bool)
    powers = solved(used)
    if count > 1:
        shared = np.einsum("bk,bkij->bij", powers[:, 1:], terms[:, 1:]) * (1 - np.eye(nodes))
        total = np.einsum("bk,bkii->bi", powers, terms).clip(1e-300) ** -0.5
        correlations = np.linalg.eigvalsh(shared * total[:, None] * total[:, :, None])
        fields = (abs(correlations).max(axis=1) > _MOST_COUPLING) | (bins > 1)
        used[fields, 1 + FIELDS :] = False
        for _ in range(FIELDS if fields.any() else 0):  # Non-negative, by elimination.
            shares = solved(used)[:, 1:] * np.sqrt(sizes[:, 1:])
            negative = fields & (shares.min(axis=1) < 0)
            used[negative, 1 + shares.argmin(axis=1)[negative]] = False
        powers = solved(used)
        least = 1e-3 * powers[:, 1:].sum(axis=1)  # Receivers have noise of their own.
        powers[:, 0] = np.where(fields, np.maximum(powers[:, 0], least), powers[:, 0])
    powers[:, 0] = np.maximum(powers[:, 0], DYNAMIC_RANGE / nodes)
    return powers


def _noise_precisions(
    covariances: np.ndarray, noise: np.ndarray, snapshots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of each bin's noise covariance, less the dimensions of its signal subspace."""
    roots, nodes = inverse_roots(noise), noise.shape[1]
    values, axes = np.linalg.eigh(roots @ covariances @ roots)
    ranks, levels, _, _ = noise_floors(
        values[:, ::-1], values.sum(axis=1), nodes, snapshots, nodes - 2, _RANK_FALSE_ALARM
    )
    axes = roots @ axes * (np.arange(nodes) < nodes - ranks[:, None])[:, None]
    return axes @ axes.conj().swapaxes(1, 2) / levels[:, None, None], ranks
