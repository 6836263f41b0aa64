"""Which lines of bearing belong to one transmitter, and whether any other answer is as good.

A group of lines is a transmitter that might be. A hypothesis is a set of groups that share no
track. Their scores are log odds against the lines being of nothing that can be placed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.bearings import LineOfBearing, same_channels
from capastream.dsp.location.candidates import Candidates, is_crowded, ranges_agree
from capastream.dsp.location.crossing import Crossing, velocity
from capastream.dsp.location.geodesy import Place, mahalanobis, offsets
from capastream.dsp.location.index_rows import incidence, padded, renumbered
from capastream.dsp.location.least_squares import Headings
from capastream.dsp.location.line_table import LineTable, innovations
from capastream.dsp.location.running_fix import RunningFix
from capastream.dsp.location.weighing import Leaders, Problem, Weighing

# The posterior probability that makes a place a fix, to match its ellipse; and its tracks firm.
_SURE, _FIRM = 0.95, 0.99
_WORTH_NAMING, _MOST_NAMED = 0.01, 256
_SAME_PLACE = 1.0
# A pass that finds a hypothesis likelier by such odds shows that the search has not converged.
_PROGRESS = math.log(1e4)
# A search that was not exhaustive must reach this false-alarm probability. It can also stop at a
# hypothesis that is only partly right, so each degree of freedom must add this likelihood ratio.
_FALSE_ALARM, _RATIO_PER_DEGREE_OF_FREEDOM = 0.01, 2.0


class Member(NamedTuple):
    track: BearingTrack
    line: LineOfBearing
    lobe: int
    """Which of its track's lines it is."""


@dataclass(frozen=True, eq=False)
class Group:
    members: frozenset[Member]
    tracks: frozenset[BearingTrack]
    crossing: Crossing
    score: float
    settled_before: bool
    firm: bool = False
    """Whether its very tracks are sure, and not only its place."""

    @property
    def stations(self) -> set[str]:
        return {track.station for track in self.tracks}

    def velocity(self) -> np.ndarray:
        members = sorted(self.members, key=lambda member: member.track.station)
        return velocity([member.line for member in members], self.crossing.place)


class Lead(NamedTuple):
    """A group of the best hypothesis, from which the next search starts."""

    lobes: list[tuple[BearingTrack, int]]
    place: Place


class Verdict(NamedTuple):
    settled: list[Group]
    open: list[Group]
    """The places that cannot be told from ghosts."""
    leads: list[Lead]


def associate(
    members: list[Member],
    before: list[frozenset[BearingTrack]],
    leads: list[Lead],
    passes: int,
    random: np.random.Generator,
) -> Verdict:
    """Of the lines on one channel. `before` has the tracks of each fix that was firm."""
    problem = _problem(members, before)
    if not (problem.may_join.any() or problem.lines.has_range.any()):
        return Verdict([], [], [])
    weighing = _searched(problem, _leaders(members, problem, leads), passes, random)
    if not (_is_thorough(weighing) or _is_significant(weighing)):
        # It may have stopped at a local optimum of the headings, so try them as they are stated.
        stated = Headings.as_stated(problem.lines.stations)
        if _is_significant(rival := Weighing(problem, weighing.leaders(), stated, random)):
            weighing = rival
    return _Judge(members, problem.lines, weighing).verdict()


def _searched(
    problem: Problem, leaders: Leaders, passes: int, random: np.random.Generator
) -> Weighing:
    """Alternates between the best hypothesis and the heading errors that it implies."""
    # With few lines, one pass with no estimate of the headings finds every rival.
    crowded = is_crowded(problem.lines, problem.may_join)
    headings = leaders.headings(problem.lines) if crowded else None
    weighing = Weighing(problem, leaders, headings, random)
    for _ in range(passes - 1):
        needs_guide = headings is None and not _is_thorough(weighing)
        if not needs_guide and weighing.progress <= (0 if headings is None else _PROGRESS):
            break
        leaders = weighing.leaders()
        if headings is not None or needs_guide:
            headings = leaders.headings(problem.lines)
            if headings is None and weighing.progress <= _PROGRESS:
                break
        weighing = Weighing(problem, leaders, headings, random)
    return weighing


def _is_thorough(weighing: Weighing) -> bool:
    """Whether no group, trellis state or heading error was ruled out to save work."""
    return weighing.complete and not weighing.guided


def _is_significant(weighing: Weighing) -> bool:
    dof = weighing.crossings.dof[weighing.best].sum()
    least_log_ratio = dof * math.log(_RATIO_PER_DEGREE_OF_FREEDOM)
    return weighing.significance > max(-math.log(_FALSE_ALARM), least_log_ratio)


def _problem(members: list[Member], before: list[frozenset[BearingTrack]]) -> Problem:
    numbers = {track: n for n, track in enumerate(dict.fromkeys(m.track for m in members))}
    lines = LineTable.of([member.line for member in members])
    tracks = np.array([numbers[member.track] for member in members])
    # A moving station may lose a transmitter and find it again, but hears it only once at a time.
    apart = np.eye(len(numbers), dtype=bool)
    for track, number in numbers.items():
        if isinstance(track, RunningFix):
            apart[number, [numbers[other] for other in track.heard_with if other in numbers]] = True
        else:
            apart[number] = True
    heard = np.array([member.track.latest.time for member in members])
    apart = apart[tracks][:, tracks] | (heard[:, None] == heard)
    may_join = same_channels([member.track.latest.channel for member in members])
    may_join &= ~(apart & (lines.station[:, None] == lines.station))
    may_join &= ranges_agree(lines)
    before = [old for old in before if not old.isdisjoint(numbers)]
    firm = padded([[numbers[track] for track in old if track in numbers] for old in before])
    sizes = np.array([len(old) for old in before])
    return Problem(lines, tracks, may_join, incidence(firm, len(numbers)), sizes)


def _leaders(members: list[Member], problem: Problem, leads: list[Lead]) -> Leaders:
    numbers = {(member.track, member.lobe): number for number, member in enumerate(members)}
    groups, places = [], []
    for lobes, place in leads:
        group = sorted((numbers[lobe] for lobe in lobes if lobe in numbers), reverse=True)
        if group and problem.may_join[group][:, group].sum() == len(group) * (len(group) - 1):
            groups.append(group)
            places.append(place)
    candidates = Candidates(padded(groups), np.reshape(places, (-1, 2)))
    return Leaders(candidates, padded([range(len(groups))]))


class _Judge:
    def __init__(self, members: list[Member], lines: LineTable, weighing: Weighing) -> None:
        self._members, self._lines, self._weighing = members, lines, weighing
        self._crossings, (self._used, sets) = weighing.crossings, renumbered(weighing.sets)
        self._uses = incidence(sets, len(self._used))

    def verdict(self) -> Verdict:
        weighing = self._weighing
        if not len(self._used):
            return Verdict([], [], [])
        best = [self._group(number) for number in weighing.best]
        thorough = _is_thorough(weighing)
        significant = thorough or _is_significant(weighing)
        converged = weighing.progress <= _PROGRESS or (thorough and weighing.listed)

        def is_supported(group: Group) -> bool:
            running = any(isinstance(track, RunningFix) for track in group.tracks)
            if running and (group.crossing.dof or len(group.members) == 1):
                return True
            if group.crossing.dof:
                return group.settled_before or (significant and converged)
            # Any two lines cross, so a pair is only as sure as the search was complete.
            return weighing.complete or len(group.members) == 1

        settled = [group for group in self._sure(best) if is_supported(group)]
        crossed = [group.stations for group in settled if group.crossing.dof]
        proven = set[str]().union(*(stations for stations in crossed if len(stations) > 1))
        settled = [group for group in settled if not self._may_be_reflection(group, proven)]
        leads = [Lead([(m.track, m.lobe) for m in g.members], g.crossing.place) for g in best]
        is_stuck = weighing.progress <= 0 and not (significant or weighing.all_proposed)
        return Verdict(settled, self._named(settled), [] if is_stuck else leads)

    def _group(self, number: int) -> Group:
        weighing = self._weighing
        members = frozenset(self._members[n] for n in self._crossings.groups[number] if n >= 0)
        return Group(
            members,
            frozenset(member.track for member in members),
            self._crossings[number],
            float(weighing.scores[number]),
            bool(weighing.settled_before[number]),
        )

    def _compared(self, numbers: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each pair: whether one holds the other, whether they are alike, and their offset."""
        crossings, count = self._crossings, len(self._members)
        own, theirs = (incidence(crossings.groups[n], count) for n in (numbers, others))
        shared = own.astype(np.float32) @ theirs.T
        nested = shared == np.minimum(own.sum(axis=1)[:, None], theirs.sum(axis=1))
        apart = offsets(crossings.places[numbers], crossings.places[others])
        near = mahalanobis(apart, crossings.covariances[numbers, None]) < _SAME_PLACE
        return nested, nested | near, apart

    def _sure(self, best: list[Group]) -> list[Group]:
        """Those whose place has a high posterior probability, with its spread in the ellipse."""
        weighing, sure = self._weighing, []
        fitted = self._crossings.fitted_together(weighing.best)
        nested, alike, apart = self._compared(weighing.best, self._used)
        for n, group in enumerate(best):
            likes = np.flatnonzero(alike[n])
            likes = likes[np.hypot(*apart[:, n, likes]).argsort(kind="stable")]
            uses = self._uses[:, likes]
            if self._probability(found := uses.max(axis=1, initial=False)) < _SURE:
                continue
            nearest = apart[:, n, likes[uses.argmax(axis=1)]]
            spread = nearest * (weighing.posterior * found) @ nearest.T
            crossing = replace(fitted[n], covariance=fitted[n].covariance + spread)
            firm = self._probability(self._uses[:, nested[n]].max(axis=1, initial=False)) >= _FIRM
            # While its tracks are young, those of a rival may not have shown yet.
            firm = firm and all(track.confirmed for track in group.tracks)
            sure.append(replace(group, crossing=crossing, firm=firm))
        return sure

    def _probability(self, among: np.ndarray) -> float:
        weighing = self._weighing
        probability = float(weighing.posterior @ among)
        if _is_thorough(weighing):
            return probability
        return min(probability, weighing.guide_posterior @ among)

    def _may_be_reflection(self, group: Group, proven: set[str]) -> bool:
        """Two lines always cross. That proves little where better fixes could be their source."""
        stations, crossing = group.stations, group.crossing
        if crossing.dof or group.settled_before or stations.isdisjoint(proven):
            return False
        # A station that sees two transmitters in one direction has one line for both.
        rows, variances = innovations(
            self._lines, np.array([crossing.place]), crossing.covariance[None]
        )
        passing = np.flatnonzero(rows.misses[0, 0] ** 2 < 3**2 * variances[0, 0])
        return all(self._members[number].track.station in stations for number in passing)

    def _named(self, settled: list[Group]) -> list[Group]:
        """The likeliest group at each place that the `settled` ones leave possible."""
        taken = {track for group in settled for track in group.tracks}
        is_taken = np.array([*(member.track in taken for member in self._members), False])
        posterior = self._weighing.posterior @ self._uses
        posterior[is_taken[self._crossings.groups[self._used]].any(axis=1)] = 0
        order = np.argsort(-posterior, kind="stable")[:_MOST_NAMED]
        if not len(numbers := self._used[order[posterior[order] > _WORTH_NAMING]]):
            return []
        alike, named = self._compared(numbers, numbers)[1], list[int]()
        for n in range(len(numbers)):
            if not alike[n, named].any():
                named.append(n)
        return [self._group(number) for number in numbers[named]]
