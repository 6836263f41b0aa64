"""The ways to choose groups that share no track, weighted by the exponential of their total score.

Their number grows exponentially, so they are never listed. Tracks are decided one at a time, and
partial hypotheses that leave the same tracks free merge into one state of a trellis. Walking back
through the trellis then gives every hypothesis if there are few, and else a weighted sample.
"""

import math
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.index_rows import looked_up, packed

_MOST_STATES = 256
_NEGLIGIBLE = math.log(1e6)
_PRICING_STEPS = 30


class Hypotheses(NamedTuple):
    sets: np.ndarray
    """A row of group numbers for each, in descending order and padded with -1."""
    log_counts: np.ndarray
    """How many hypotheses each stands for. One, unless they were sampled."""
    searched: bool
    """Whether the trellis kept every state that is not negligible."""
    listed: bool
    """Whether `sets` has every hypothesis that is not negligible."""


class _Stage(NamedTuple):
    """The transitions that decide one track, sorted by the state that they lead to."""

    firsts: np.ndarray
    counts: np.ndarray
    """For each state, where its transitions begin and how many it has."""
    sources: np.ndarray
    groups: np.ndarray
    log_shares: np.ndarray
    """Of its state's weight."""


def hypotheses(
    holds: np.ndarray, scores: np.ndarray, most: int, random: np.random.Generator
) -> Hypotheses:
    """At `most` so many. `holds` (groups, tracks) says which tracks each group has."""
    holds = holds[:, holds.any(axis=0)]
    stages, total, searched = _trellis(holds, scores, random)
    states, logs, sets, listed = np.zeros(1, int), np.zeros(1), np.full((1, 1), -1), searched
    for stage in reversed(stages):
        counts = stage.counts[states]
        parents = np.repeat(np.arange(len(states)), counts)
        steps = np.arange(len(parents)) + (stage.firsts[states] - counts.cumsum() + counts)[parents]
        kept, logs, whole = _thinned(logs[parents] + stage.log_shares[steps], most, random)
        states, listed = stage.sources[steps[kept]], listed and whole
        sets = np.column_stack([sets[parents[kept]], stage.groups[steps[kept]]])
    sets = packed(sets)
    log_counts = logs + total - looked_up(scores, sets, 0).sum(axis=1)
    return Hypotheses(sets, np.zeros(len(sets)) if listed else log_counts, searched, listed)


def _trellis(
    holds: np.ndarray, scores: np.ndarray, random: np.random.Generator
) -> tuple[list[_Stage], float, bool]:
    """Its stages, the log of all hypotheses' total weight, and whether every state was kept."""
    if not holds.size:
        return [], 0.0, True
    table, count = holds.astype(np.float32), holds.shape[1]
    prices = _prices(holds, scores)
    reduced, leads = scores - holds @ prices, holds.argmax(axis=1)
    keys = random.integers(0, 2**62, (count,))
    used, logs, stages, searched = np.zeros((1, count), np.float32), np.zeros(1), [], True
    starts = np.unique(leads).tolist()
    for track, following in zip(starts, [*starts[1:], count], strict=True):
        options = np.flatnonzero(leads == track)
        # The last option takes no group. Tracks that are passed while still free cost their price.
        taken = np.vstack([table[options], np.zeros(count, np.float32)])
        passed = prices[track:following]
        values = np.append(reduced[options], 0) + taken[:, track:following] @ passed
        values = values + (logs + (used[:, track:following] - 1) @ passed)[:, None]
        sources, choices = np.nonzero(used @ taken.T == 0)
        kept, values, whole = _thinned(values[sources, choices], 8 * _MOST_STATES, random, 2)
        sources, choices = sources[kept], choices[kept]
        ahead = keys[following:]
        # A state is named by a random hash of the later tracks that it has used.
        names = np.dot(used[:, following:] > 0, ahead)[sources]
        names += np.dot(taken[:, following:] > 0, ahead)[choices]
        order = names.argsort(kind="stable")
        names, sources, choices, values = (
            each[order] for each in (names, sources, choices, values)
        )
        bounds = np.flatnonzero(np.concatenate([[True], names[1:] != names[:-1], [True]]))
        firsts, counts = bounds[:-1], bounds[1:] - bounds[:-1]
        totals = np.logaddexp.reduceat(values, firsts)
        kept, logs, all_states = _thinned(totals, _MOST_STATES, random, 2)
        groups, log_shares = looked_up(options, choices), values - totals.repeat(counts)
        stages.append(_Stage(firsts[kept], counts[kept], sources, groups, log_shares))
        used = used[sources[firsts[kept]]] + taken[choices[firsts[kept]]]
        searched = searched and whole and all_states
    return stages, float(logs[0] + prices.sum()), searched


def _prices(holds: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Lagrange multipliers under which each track is used once on average, by iterative scaling.

    Scores less their tracks' prices rank hypotheses as before, and make partial ones comparable.
    """
    table, sizes = holds.astype(float), holds.sum(axis=1)
    prices = np.max(table * (scores / sizes)[:, None], axis=0, initial=0)
    largest = np.max(table * sizes[:, None], axis=0)
    for _ in range(_PRICING_STEPS):
        usage = np.exp(scores - table @ prices) @ table + np.exp(-prices)
        prices = prices + np.log(usage + 1e-300) / largest
    return prices


def _thinned(
    logs: np.ndarray, most: int, random: np.random.Generator, margin: float = 1
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Which log weights to keep, their new values, and whether only negligible ones were left out.

    By priority sampling, which keeps the heavy ones as they are, and every sum unbiased.
    """
    kept = np.flatnonzero(logs > logs.max() - margin * _NEGLIGIBLE)
    if len(kept) <= most:
        return kept, logs[kept], True
    priorities = logs[kept] + random.standard_exponential(len(kept))
    order = np.argpartition(-priorities, most)
    kept = kept[np.sort(order[:most])]  # A partition's own order depends on the processor.
    return kept, np.maximum(logs[kept], priorities[order[most]]), False
