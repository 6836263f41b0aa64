"""Fits the noise model to sample covariances, and chooses how much of the model they support.

One step of Fisher scoring is the weighted least-squares fit min ‖W^½ (R − Q) W^½‖². The first step
has W = R⁻¹, which nulls strong sources without counting them. Later steps have W = Q⁻¹ less the
signal subspace. The candidates are compared by a penalised likelihood in which each has its own
best rank, so a source is never traded for a noise term that needs more parameters.
"""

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
_LEAST_LEVEL_STEP = 0.2


class NoiseFit(NamedTuple):
    levels: np.ndarray
    """(n,): each node's own noise, with a median of 1."""
    weights: np.ndarray | None
    """(bins, shapes): each coherence's power, over that of a level of 1."""


def fit_noise(
    covariances: np.ndarray,
    snapshots: np.ndarray,
    shapes: np.ndarray | None,
    tolerance: float,
    current: NoiseFit | None = None,
) -> tuple[NoiseFit, np.ndarray]:
    """The best of the stated noise, the `current` fit and new fits; and its whitened eigenvalues.

    `covariances` (bins, n, n) and `shapes` (bins, shapes, n, n) are whitened as the array states.
    """
    bins, nodes, _ = covariances.shape
    traces = np.maximum(covariances.trace(0, 1, 2).real, 1e-300)
    covariances = covariances / traces[:, None, None] + DYNAMIC_RANGE * np.eye(nodes)
    # The array's own error spreads the eigenvalues too, and no model is asked to explain that.
    snapshots = 1 / (1 / snapshots + tolerance**2 / nodes)
    candidates = [(NoiseFit(np.ones(nodes), None), 0)]
    if current is not None:
        candidates.append((current, 1))
    for with_levels in (False, True)[: 1 + (nodes > 2)]:
        for chosen in [None] * with_levels + [shapes] * (shapes is not None):
            fit = _scored(covariances, snapshots, chosen, with_levels)
            used = 0 if fit.weights is None else np.count_nonzero(fit.weights)
            candidates.append((fit, (nodes - 1) * with_levels + used))
    judged = [_cost(covariances, snapshots, fit, shapes) for fit, _ in candidates]
    costs = [
        cost + _PENALTY * size for (cost, _), (_, size) in zip(judged, candidates, strict=True)
    ]
    best = int(np.argmin(costs))
    return candidates[best][0], judged[best][1]


def _modelled(fit: NoiseFit, shapes: np.ndarray | None) -> np.ndarray:
    own = np.diag(fit.levels)[None]
    if fit.weights is None or shapes is None:
        return own
    return np.asarray(own + np.einsum("bk,bkij->bij", fit.weights, shapes))


def _cost(
    covariances: np.ndarray, snapshots: np.ndarray, fit: NoiseFit, shapes: np.ndarray | None
) -> tuple[float, np.ndarray]:
    """The penalised negative log-likelihood at each bin's best rank, and the eigenvalues."""
    roots, _ = inverse_roots(_modelled(fit, shapes))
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
            levels = np.maximum(levels + change, _LEAST_LEVEL_STEP * levels)
        fit = NoiseFit(levels, powers[:, 1:] / powers[:, :1] if powers[:, 1:].any() else None)
        if step < _SCORING_STEPS - 1:
            precisions = _noise_precisions(covariances, _modelled(fit, shapes), snapshots)
    typical = np.median(levels)
    return NoiseFit(levels / typical, None if fit.weights is None else fit.weights / typical)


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
    sizes = information.diagonal(0, 1, 2)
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
) -> np.ndarray:
    """The inverse of each bin's noise covariance, less the dimensions of its signal subspace."""
    (roots, _), nodes = inverse_roots(noise), noise.shape[1]
    values, axes = np.linalg.eigh(roots @ covariances @ roots)
    ranks, levels, _, _ = noise_floors(
        values[:, ::-1], values.sum(axis=1), nodes, snapshots, nodes - 2, _RANK_FALSE_ALARM
    )
    axes = roots @ axes * (np.arange(nodes) < nodes - ranks[:, None])[:, None]
    return np.asarray(axes @ axes.conj().swapaxes(1, 2) / levels[:, None, None])
