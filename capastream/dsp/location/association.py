"""Which lines of bearing belong to one transmitter, and whether any other answer is as good.

A group of lines is a transmitter that might be. A hypothesis is a set of groups that share no
track. Their scores are log odds against the lines being of nothing that can be placed.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.bearings import LineOfBearing, same_channel
from capastream.dsp.location.crossing import (
    Crossing,
    agreement_together,
    cross,
    disagreement,
    fitted_together,
)
from capastream.dsp.location.geodesy import offset
from capastream.dsp.location.running_fix import RunningFix

# The log odds that two steady lines which cross are of one transmitter, that a further station's
# line is too and is no reflection, and that what was settled before still holds.
_CROSSING, _FURTHER_LINE, _SETTLED_BEFORE = math.log(400), math.log(100), math.log(400)
# The chance that makes a place a fix, to match its ellipse; and that makes its tracks firm.
_SURE, _FIRM = 0.95, 0.99
_WORTH_NAMING = 0.01
_NEGLIGIBLE = math.log(1e4)
_WIDEST_MISS, _SAME_PLACE = 20.0, 1.0
_AGREEING = math.log(10)
_MOST_STEPS = 20_000


class Member(NamedTuple):
    track: BearingTrack
    line: LineOfBearing


@dataclass(frozen=True, eq=False)
class Group:
    members: frozenset[Member]
    tracks: frozenset[BearingTrack]
    crossing: Crossing
    score: float
    settled_before: bool
    firm: bool = False
    """Whether its very tracks are sure, and not only its place."""


class Verdict(NamedTuple):
    settled: list[Group]
    open: list[Group]
    """The places that cannot be told from ghosts."""


def distance(crossing: Crossing, other: Crossing, covariance: np.ndarray) -> float:
    """In deviations."""
    apart = offset(crossing.place, other.place)
    return math.sqrt(apart @ np.linalg.solve(covariance, apart))


class Association:
    """Of the lines on one channel. `before` has the tracks of each fix that was firm."""

    def __init__(self, members: list[Member], before: list[frozenset[BearingTrack]]) -> None:
        self._members, self._before = members, before
        self._order = {member: number for number, member in enumerate(members)}
        self._groups: dict[frozenset[Member], Group | None] = {}

    def verdict(self) -> Verdict:
        self._propose()
        groups = [group for group in self._groups.values() if group and group.score > 0]
        hypotheses, complete = _hypotheses([member.track for member in self._members], groups)
        scores = np.array([sum(group.score for group in each) for each in hypotheses], float)
        scores += [agreement_together([group.crossing for group in each]) for each in hypotheses]
        chances = np.exp(scores - np.logaddexp.reduce(scores)).tolist()
        weighed = list(zip(chances, hypotheses, strict=True))
        best = hypotheses[int(scores.argmax())]
        fitted = fitted_together([group.crossing for group in best])
        judged = [_if_sure(*pair, weighed) for pair in zip(best, fitted, strict=True)]
        settled = [group for group in judged if group and (complete or group.crossing.spare)]
        settled = [group for group in settled if not self._may_be_reflection(group, settled)]
        taken = {track for group in settled for track in group.tracks}
        named: list[Group] = []
        for chance, hypothesis in sorted(weighed, key=lambda each: -each[0]):
            for group in hypothesis if chance > _WORTH_NAMING else ():
                if not (group.tracks & taken or any(_same(group, other) for other in named)):
                    named.append(group)
        return Verdict(settled, named)

    def _group(self, members: Iterable[Member]) -> Group | None:
        if (key := frozenset(members)) not in self._groups:
            self._groups[key] = None
            if crossing := cross([each.line for each in sorted(key, key=self._order.__getitem__)]):
                tracks = frozenset(member.track for member in key)
                known = any(self._continues(tracks, old) for old in self._before)
                score = _CROSSING + _FURTHER_LINE * crossing.spare + crossing.agreement
                score += _SETTLED_BEFORE * known
                self._groups[key] = Group(key, tracks, crossing, score, known)
        return self._groups[key]

    def _continues(self, tracks: frozenset[BearingTrack], old: frozenset[BearingTrack]) -> bool:
        """Whether it keeps enough of the `old` tracks, and swaps none that is still there."""
        left_out = {each.track.station for each in self._members if each.track in old - tracks}
        swapped = any(track.station in left_out for track in tracks - old)
        return len(old & tracks) >= min(2, len(old)) and not swapped

    def _propose(self) -> None:
        """Grow each pair by the lines that agree best; and try each result with one line less."""
        seeds: list[tuple[Member, ...]] = [(each,) for each in self._members if each.line.has_range]
        seeds += [pair for pair in combinations(self._members, 2) if _may_join(*pair)]
        seeds.sort(key=lambda seed: not any({m.track for m in seed} <= old for old in self._before))
        stations, proven = len({each.track.station for each in self._members}), set[Member]()
        for seed in seeds:
            if not proven.isdisjoint(seed) or (group := self._group(seed)) is None:
                continue
            while (larger := self._grown(group)) is not None:
                group = larger
            # Where most of many stations agree, their lines' other crossings need no look.
            spare, agreement = group.crossing.spare, group.crossing.agreement
            if len(group.members) >= max(4, 0.75 * stations) and agreement > _AGREEING * spare:
                proven |= group.members
            for member in group.members if len(group.members) > 2 else ():
                self._group(group.members - {member})

    def _grown(self, group: Group) -> Group | None:
        misses = [
            (disagreement(other.line, group.crossing), number)
            for number, other in enumerate(self._members)
            if all(_may_join(other, member) for member in group.members)
        ]
        for miss, number in sorted(misses)[:2]:
            larger = miss < _WIDEST_MISS and self._group([*group.members, self._members[number]])
            if larger and larger.score > group.score - _FURTHER_LINE:
                return larger
        return None

    def _may_be_reflection(self, group: Group, settled: list[Group]) -> bool:
        """Two lines always cross. That proves little where better fixes could be their source."""
        if group.crossing.spare or group.settled_before:
            return False
        stations = {track.station for track in group.tracks}
        proven = [other for other in settled if other.crossing.spare and other is not group]
        if not any(track.station in stations for other in proven for track in other.tracks):
            return False
        # A station that sees two transmitters in one direction has one line for both.
        return not any(
            member.track.station not in stations and disagreement(member.line, group.crossing) < 3
            for member in self._members
        )


def _may_join(first: Member, second: Member) -> bool:
    a, b = first.track, second.track
    if a is b or not same_channel(a.latest.channel, b.latest.channel):
        return False
    if a.station != b.station:
        return True
    # A moving station may lose a transmitter and find it again.
    overlap = min(a.latest.time, b.latest.time) - max(a.born, b.born)
    return isinstance(a, RunningFix) and (overlap < 0 or a.latest.time != b.latest.time)


def _nested(group: Group, other: Group) -> bool:
    return group.members <= other.members or other.members <= group.members


def _same(group: Group, other: Group) -> bool:
    if _nested(group, other):
        return True
    return distance(group.crossing, other.crossing, group.crossing.covariance) < _SAME_PLACE


def _if_sure(
    group: Group, fitted: Crossing, weighed: list[tuple[float, list[Group]]]
) -> Group | None:
    """The group, if nearly all hypotheses have its like, with an ellipse that covers those."""
    sure, spread = 0.0, np.zeros((2, 2))
    for chance, hypothesis in weighed:
        alike = [other for other in hypothesis if other is group or _same(group, other)]
        if alike:
            aparts = [offset(group.crossing.place, other.crossing.place) for other in alike]
            apart = min(aparts, key=lambda each: each @ each)
            sure, spread = sure + chance, spread + chance * np.outer(apart, apart)
    crossing = replace(fitted, covariance=fitted.covariance + spread)
    firm = sum(chance for chance, each in weighed if any(_nested(group, other) for other in each))
    # While its tracks are young, those of a rival may not have shown yet.
    firm *= all(track.confirmed for track in group.tracks)
    return replace(group, crossing=crossing, firm=firm >= _FIRM) if sure >= _SURE else None


def _hypotheses(tracks: list[BearingTrack], groups: list[Group]) -> tuple[list[list[Group]], bool]:
    """All that are nearly as good as the best, by branch and bound; and if the search finished."""
    tracks, groups = list(dict.fromkeys(tracks)), sorted(groups, key=lambda group: -group.score)
    holding = {track: [group for group in groups if track in group.tracks] for track in tracks}
    most = {t: max([g.score / len(g.tracks) for g in holding[t]], default=0.0) for t in tracks}
    best, steps = 0.0, 0

    def extend(
        chosen: list[Group], score: float, free: list[BearingTrack]
    ) -> Iterator[list[Group]]:
        nonlocal best, steps
        steps += 1
        if score + sum(map(most.__getitem__, free)) < best - _NEGLIGIBLE:
            return
        if not free:
            best = max(best, score)
            yield chosen
            return
        available = set(free)
        for group in holding[free[0]]:
            if steps < _MOST_STEPS and group.tracks <= available:
                rest = [track for track in free if track not in group.tracks]
                yield from extend([*chosen, group], score + group.score, rest)
        yield from extend(chosen, score, free[1:])

    found = list(extend([], 0.0, [track for track in tracks if holding[track]]))
    near = [each for each in found if sum(group.score for group in each) >= best - _NEGLIGIBLE]
    return near, steps < _MOST_STEPS
