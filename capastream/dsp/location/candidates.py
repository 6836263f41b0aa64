"""Which groups of lines are worth fitting, within a fixed amount of work.

A group is a row of line numbers in descending order, padded with -1. Sorts are stable, because
the order of NumPy's other sorts depends on the processor, and the search follows that order.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.crossing import converged, first_guesses
from capastream.dsp.location.index_rows import distinct
from capastream.dsp.location.least_squares import Fit
from capastream.dsp.location.line_table import LineTable, innovations

# The log odds that two steady lines which cross are of one transmitter, and that a further
# station's line is too and is no reflection.
CROSSING, FURTHER_LINE = math.log(400), math.log(100)
# The limits on work: lines in all the groups that are fitted, and trials of a line on a group.
_MOST_LINES, _MOST_TRIALS = 5000, 400_000
_MOST_SEEDS = 800
# The fit allows a heading error of three times the stated one, with a probability of about 2 %.
# These are the log of that mixture component's peak density, and the variance's multiple.
_TAIL, _TAIL_VARIANCE = math.log(0.023 / 3), 9.0
# In standard deviations. Beyond the second, a line costs a group more than it can add.
_VARIANT_GATE, _RANGE_GATE = 4.0, 7.0


class Candidates(NamedTuple):
    groups: np.ndarray
    starts: np.ndarray
    """A place from which to fit each."""

    def take(self, index: np.ndarray) -> "Candidates":
        return Candidates(self.groups[index], self.starts[index])


def joined(parts: Sequence[Candidates]) -> tuple[Candidates, np.ndarray]:
    """The distinct groups of all `parts`, and the number among those of each group given."""
    groups, firsts, numbers = distinct([part.groups for part in parts])
    return Candidates(groups, np.vstack([part.starts for part in parts])[firsts]), numbers


def ranges_agree(lines: LineTable) -> np.ndarray:
    """Whether each two lines pass the gate at the place that either's range gives, if any does."""
    ranged = np.flatnonzero(lines.has_range)
    tried, passed = np.zeros((2, len(lines.bearing), len(lines.bearing)), bool)
    if len(ranged):
        singles = first_guesses(lines, _singles(lines))
        kept, places, _, rows, _ = converged(lines, *singles)
        wide = lines._replace(heading=lines.heading * _TAIL_VARIANCE**0.5)
        found, variances = innovations(wide, places, Fit(rows, rows.variances).covariances)
        tried[ranged[kept]] = True
        passed[ranged[kept]] = np.sum(found.misses**2 / variances, axis=0) < _RANGE_GATE**2
    return passed | passed.T | ~(tried | tried.T)


def _singles(lines: LineTable) -> np.ndarray:
    """A group for each line that has a range, padded to the width of a pair."""
    ranged = np.flatnonzero(lines.has_range)
    return np.column_stack([ranged, np.full(len(ranged), -1)])


def is_crowded(lines: LineTable, may_join: np.ndarray) -> bool:
    """Whether there are too many pairs to grow them all."""
    return int(may_join.sum()) > 2 * _most_seeds(lines)


def _most_seeds(lines: LineTable) -> int:
    trials = len(lines.bearing) * max(1, lines.stations - 2)
    return min(_MOST_SEEDS, max(16, _MOST_TRIALS // trials))


def grown(
    lines: LineTable, may_join: np.ndarray, explained: np.ndarray, random: np.random.Generator
) -> tuple[Candidates, bool]:
    """Pairs and ranges, each grown by the lines that agree best; and whether all were taken.

    Where there are too many, pairs of lines that are not yet `explained` come first.
    """
    pairs = np.argwhere(np.tril(may_join))
    if not (whole := len(pairs) <= (most := _most_seeds(lines))):
        ranks = (explained | lines.has_range)[pairs].sum(axis=1) + random.random(len(pairs))
        pairs = pairs[ranks.argsort(kind="stable")[:most]]
    seeds = np.vstack([_singles(lines), pairs])
    parts, scores = _growth(lines, may_join, *first_guesses(lines, seeds))
    found, numbers = joined(parts)
    if found.groups.size <= _MOST_LINES:
        return found, whole
    best = np.full(len(found.groups), -np.inf)
    np.maximum.at(best, numbers, scores)
    # Each is ranked against the best that its own lines could do elsewhere.
    prices, sizes = np.zeros(len(may_join) + 1), (found.groups >= 0).sum(axis=1)
    np.maximum.at(prices, found.groups, (best / sizes)[:, None])
    prices[-1] = 0
    ranks = np.where(sizes == 1, -np.inf, prices[found.groups].sum(axis=1) - best)
    order = ranks.argsort(kind="stable")
    return found.take(order[: _MOST_LINES // found.groups.shape[1]]), False


def _growth(
    lines: LineTable, may_join: np.ndarray, seeds: np.ndarray, starts: np.ndarray
) -> tuple[list[Candidates], np.ndarray]:
    """Every stage of each seed's growth, with rough scores, by Kalman updates about the seed."""
    kept, starts, _, rows, _ = converged(lines, seeds, starts)
    groups, fit = seeds[kept], Fit(rows, rows.variances)
    per_dof = FURTHER_LINE + np.log(360 / np.sqrt(2 * np.pi * lines.variance))
    gains = per_dof * (1 + lines.has_range)
    scores = np.sum(gains[groups] * (groups >= 0), axis=1) - 2 * per_dof[groups[:, 0]]
    scores += CROSSING - fit.squares / 2
    tails = np.where(lines.heading > 0, _TAIL, -np.inf)
    free = may_join[groups[:, 0]] & (may_join[groups[:, 1]] | (groups[:, 1:] < 0))
    parts, all_scores = [Candidates(groups, starts)], [scores]
    going = free.any(axis=1) & (scores > -FURTHER_LINE)
    if not going.any():
        return parts, scores
    groups, starts, scores, free = groups[going], starts[going], scores[going], free[going]
    covariances = fit.covariances[going]
    (misses, east, north), variances = innovations(lines, starts, covariances)
    noises, trials = [lines.variance, np.ones(len(gains))], 0
    while len(groups) and (trials := trials + free.size) < 4 * _MOST_TRIALS:
        squares = np.where(free, np.sum(misses**2 / variances, axis=0), np.inf)
        best, each = squares.argmin(axis=1), np.arange(len(groups))
        least = squares[each, best]
        gain = gains[best] + np.logaddexp(-least / 2, tails[best] - least / (2 * _TAIL_VARIANCE))
        groups, scores = np.column_stack([groups, best]), scores + gain
        free = free & may_join[best]
        going = gain > -FURTHER_LINE
        parts.append(Candidates(groups[going], starts[going]))
        all_scores.append(scores[going])
        if not (going := going & free.any(axis=1)).all():
            state = groups, starts, scores, free, best, covariances
            groups, starts, scores, free, best, covariances = (part[going] for part in state)
            misses, east, north, variances = (p[:, going] for p in (misses, east, north, variances))
        each = np.arange(len(groups))
        for kind in range(len(misses)):
            slopes = np.column_stack([east[kind, each, best], north[kind, each, best]])
            deviation = np.sqrt(variances[kind, each, best])[:, None]
            pull = np.vecdot(covariances, slopes[:, None]) / deviation
            covariances = covariances - pull[:, None] * pull[..., None]
            shifts = east * pull[:, :1] + north * pull[:, 1:]
            misses = misses - shifts * (misses[kind, each, best][:, None] / deviation)
            variances = np.maximum(variances - shifts**2, np.array(noises)[: len(misses), None])
    return parts, np.concatenate(all_scores)


def variants(lines: LineTable, may_join: np.ndarray, parents: Candidates) -> Candidates:
    """The groups that differ from one of the `parents` by a line less, more or exchanged."""
    groups, starts = parents
    present = groups >= 0
    rows, variances = innovations(lines, starts, np.zeros((len(starts), 2, 2)))
    squares = np.sum(rows.misses**2 / variances, axis=0)
    clashes = ~may_join[groups] & present[..., None]
    squares[present.nonzero()[0], groups[present]] = np.inf
    parent, line = np.nonzero((clashes.sum(axis=1) <= 1) & (squares < _VARIANT_GATE**2))
    nearest = squares[parent, line].argsort(kind="stable")
    parent, line = parent[nearest], line[nearest]
    more = np.column_stack([np.where(clashes[parent, :, line], -1, groups[parent]), line])
    larger, column = np.nonzero(present & (present.sum(axis=1, keepdims=True) > 1))
    less = np.column_stack([groups[larger], np.full(len(larger), -1)])
    less[np.arange(len(larger)), column] = -1
    found = Candidates(np.vstack([less, more]), starts[np.concatenate([larger, parent])])
    return found.take(np.arange(min(len(found.groups), _MOST_LINES // groups.shape[1])))
