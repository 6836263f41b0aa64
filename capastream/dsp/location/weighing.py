"""One pass of data association: propose groups, fit them, and weigh the hypotheses."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from capastream.dsp.location.candidates import (
    CROSSING,
    FURTHER_LINE,
    Candidates,
    grown,
    joined,
    variants,
)
from capastream.dsp.location.crossing import Crossings, converged
from capastream.dsp.location.geodesy import wrapped
from capastream.dsp.location.hypotheses import hypotheses
from capastream.dsp.location.index_rows import distinct, incidence, looked_up, renumbered
from capastream.dsp.location.least_squares import Headings, JointFits, evidence_given
from capastream.dsp.location.line_table import LineTable

# The log odds that what was settled before still holds.
_SETTLED_BEFORE = math.log(400)
# The limit on hypotheses × stations × lines, to which the cost of the joint fits is proportional.
_MOST_JOINT_WORK = 150_000
_LEADERS = 16
# Headings from the best hypothesis favour it. With half of its data, they leave room for rivals.
_HEADING_DATA = 0.5
# The density of a station's lines is a kernel estimate, whose bandwidth is so many of their σ.
_SMOOTHING = 3.0


class Problem(NamedTuple):
    lines: LineTable
    tracks: np.ndarray
    """The number of each line's track."""
    may_join: np.ndarray
    """(lines, lines): whether two may be of one transmitter."""
    firm: np.ndarray
    """(fixes, tracks): which tracks each fix had that was firm."""
    firm_sizes: np.ndarray
    """How many each had, with those that are gone."""


class Leaders(NamedTuple):
    """The best hypotheses so far, best first, as rows of numbers in `candidates`."""

    candidates: Candidates
    sets: np.ndarray

    @property
    def best(self) -> Candidates:
        return self.candidates.take(self.sets[0][self.sets[0] >= 0])

    def headings(self, lines: LineTable) -> Headings | None:
        """The heading errors that the best one implies, if it says anything of them."""
        rows = converged(lines, *self.best).rows
        if not len(telling := np.flatnonzero(rows.coupled)):
            return None
        joint = JointFits(rows.take(telling), np.arange(len(telling))[None], lines.stations)
        return joint.headings(_HEADING_DATA)


class Weighing:
    """Groups are scored given the `headings`, if any, and each hypothesis then by a joint fit.

    The first scores only guide the search, as the proposal does in importance sampling.
    """

    def __init__(
        self,
        problem: Problem,
        leaders: Leaders,
        headings: Headings | None,
        random: np.random.Generator,
    ) -> None:
        self._problem, lines = problem, problem.lines
        self.guided = headings is not None
        candidates, self.all_proposed, given = _proposed(problem, leaders, headings, random)
        self.crossings = crossings = Crossings(lines, *candidates)
        holds = incidence(looked_up(problem.tracks, crossings.groups), problem.firm.shape[1])
        self.settled_before = _continue_a_fix(problem, holds)
        self.scores = CROSSING + FURTHER_LINE * crossings.dof + crossings.agreement
        self.scores += _SETTLED_BEFORE * self.settled_before
        self._coupled, guides = crossings.level.coupled & (crossings.dof > 0), self.scores.copy()
        if headings is not None:
            given_headings = evidence_given(crossings.level.take(self._coupled), headings)
            guides[self._coupled] += given_headings - crossings.evidence[self._coupled]

        viable = np.flatnonzero((guides > 0) & (self.scores > 0))
        most = max(8, _MOST_JOINT_WORK // (lines.stations * len(lines.bearing)))
        found = hypotheses(holds[viable], guides[viable], most, random)
        self.complete, self.listed = self.all_proposed and found.searched, found.listed

        # A leader that was not drawn stands for itself alone.
        fitted = np.full(len(candidates.groups), -1)
        fitted[crossings.kept] = np.arange(len(crossings.kept))
        led = looked_up(fitted[given], leaders.sets)
        self.sets, firsts, numbers = distinct([looked_up(viable, found.sets), led])
        log_counts = np.append(found.log_counts, np.zeros(len(led)))[firsts]
        self._gains = self._joint_gains()
        self._totals = looked_up(self.scores, self.sets, 0).sum(axis=1) + self._gains
        self.posterior = _normalised(self._totals + log_counts)
        self.guide_posterior = _normalised(looked_up(guides, self.sets, 0).sum(axis=1) + log_counts)
        best = self.sets[self._totals.argmax()]
        self.best = best[best >= 0]
        self.progress = float(self._totals.max() - self._totals[numbers[len(found.sets)]])
        """The log odds of its best hypothesis against the best that it was given."""

    def leaders(self) -> Leaders:
        used, sets = renumbered(self.sets[np.argsort(-self._totals, kind="stable")[:_LEADERS]])
        return Leaders(Candidates(self.crossings.groups[used], self.crossings.places[used]), sets)

    @cached_property
    def significance(self) -> float:
        """Minus the log of an upper bound on the p-value, if the lines are unrelated.

        Among crowded lines, some hypothesis fits under almost any headings. So this is the best
        one's likelihood ratio against lines drawn from their stations' own densities, divided by
        the number of hypotheses of its shape: Markov's inequality with a union bound.
        """
        lines, best = self._problem.lines, self.best[self._coupled[self.best]]
        groups, sizes = self.crossings.groups[best], np.bincount(lines.station)
        present, used = groups >= 0, groups[groups >= 0]
        widths = _SMOOTHING * np.sqrt(lines.variance)
        kernels = np.exp(-((wrapped(lines.bearing[used, None] - lines.bearing) / widths) ** 2) / 2)
        kernels *= (lines.station[used, None] == lines.station) / (math.sqrt(2 * np.pi) * widths)
        crowding = np.log(360 * kernels.sum(axis=1) / sizes[lines.station[used]])
        dof_shares = (self.crossings.dof[best] / present.sum(axis=1))[present.nonzero()[0]]
        ratio = self.crossings.agreement[best].sum() + self._gains[self._totals.argmax()]
        ratio += _SETTLED_BEFORE * self.settled_before[best].sum() - crowding @ dof_shares
        # Each station chooses which groups to join, and a line for each. The groups have no order.
        count, joins = len(best), np.bincount(lines.station[used], minlength=len(sizes))
        ways = gammaln(count + 1) - gammaln(joins + 1) - gammaln(count - joins + 1)
        ways += gammaln(sizes + 1) - gammaln(sizes - joins + 1)
        return float(ratio - ways.sum() + gammaln(count + 1))

    def _joint_gains(self) -> np.ndarray:
        """What each hypothesis gains, or loses, from each station's having one heading for all."""
        used, sets = renumbered(np.where(looked_up(self._coupled, self.sets, 0), self.sets, -1))
        if sets.shape[1] < 2:
            return np.zeros(len(sets))
        joint = JointFits(self.crossings.level.take(used), sets, self._problem.lines.stations)
        return joint.evidence - looked_up(self.crossings.evidence[used], sets, 0).sum(axis=1)


def _proposed(
    problem: Problem, leaders: Leaders, headings: Headings | None, random: np.random.Generator
) -> tuple[Candidates, bool, np.ndarray]:
    """The groups to fit, whether none was left out, and the numbers of the leaders' among them."""
    lines, may_join, best = problem.lines, problem.may_join, leaders.best
    if headings is not None:
        lines = lines.corrected(headings)
        moved = converged(lines, *best)
        best = Candidates(best.groups[moved.kept], moved.places)
    proven = best.groups[(best.groups >= 0).sum(axis=1) > 2]
    explained = np.isin(np.arange(len(may_join)), proven)
    fresh, whole = grown(lines, may_join, explained, random)
    nearby = [variants(lines, may_join, best)] if len(best.groups) else []
    found, numbers = joined([fresh, *nearby, leaders.candidates])
    return found, whole, numbers[len(numbers) - len(leaders.candidates.groups) :]


def _continue_a_fix(problem: Problem, holds: np.ndarray) -> np.ndarray:
    """Whether each group keeps enough of a firm fix's tracks, and swaps none that remain."""
    lines, tracks, _, firm, sizes = problem
    group, fix = np.nonzero(holds.astype(np.float32) @ firm.T >= np.minimum(2, sizes))
    stations = np.zeros((firm.shape[1], lines.stations), np.float32)
    stations[tracks, lines.station] = 1
    new, old = holds[group], firm[fix]
    swapped = np.vecdot((new & ~old) @ stations, (old & ~new) @ stations) > 0
    return np.bincount(group[~swapped], minlength=len(holds)) > 0


def _normalised(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - np.logaddexp.reduce(logs))
