"""A moving station's place and heading at any moment, from the reports round it."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise

from msgspec.structs import replace

from capastream.arrays.station import Position

# Reports further apart than this are not joined, and one older than this is stale.
LONGEST_GAP_NS, _STALE_NS = 5 * 10**9, 2 * 10**9
# How fast a vehicle may begin to turn unseen, and how far its reports' times may be off.
_UNSEEN_TURN_DEG_S, _CLOCK_ERROR_SECONDS = 10.0, 0.1
UNKNOWN = Position(time_ns=0, heard_ns=-(1 << 62))
"""Says only that the station moves."""


class Trajectory:
    def __init__(self) -> None:
        self._reports: list[Position] = []

    def add(self, reports: Iterable[Position]) -> None:
        for report in reports:
            self._add(replace(report, following=None))
            if report.following is not None:
                self._add(report.following)

    def _add(self, report: Position) -> None:
        if report.latitude_deg is not None and report not in self._reports[-2:]:
            earlier = [each for each in self._reports if each.time_ns < report.time_ns]
            self._reports = [*earlier, report]

    def forget(self, before_ns: int) -> None:
        """Two earlier reports are kept, to give a velocity."""
        del self._reports[: max(0, self._following(before_ns) - 2)]

    def awaits(self, time_ns: int, now_ns: int) -> bool:
        """Whether a report may yet come that would say more about `time_ns`."""
        if not self._reports or (last := self._reports[-1]).lasts:
            return False
        return last.time_ns < time_ns and now_ns - last.time_ns <= LONGEST_GAP_NS

    def at(self, time_ns: int) -> tuple[Position, bool]:
        """The position, and whether it is stale. A stale one has no heading of its own."""
        following = self._following(time_ns)
        round_it = self._reports[max(0, following - 1) : following + 1]
        if not round_it:
            return UNKNOWN, True
        before, after = round_it[0], round_it[-1]
        if before.lasts:
            return before, False
        if are_joined(before.time_ns, after.time_ns):
            return _between(before, after, time_ns), False
        nearest = min(round_it, key=lambda report: abs(report.time_ns - time_ns))
        stale = (age := abs(nearest.time_ns - time_ns)) > _STALE_NS
        if not stale:
            nearest = self._dead_reckoned(nearest, time_ns)
        if nearest.heading_noise_deg is None:
            return nearest, stale
        if stale:
            return replace(nearest, heading_deg=None, heading_noise_deg=None, held=False), True
        noise = math.hypot(nearest.heading_noise_deg, _UNSEEN_TURN_DEG_S * age / 1e9)
        return replace(nearest, heading_noise_deg=noise), False

    def _dead_reckoned(self, end: Position, time_ns: int) -> Position:
        """The report at an end of the path, moved on to `time_ns` at the velocity there."""
        for before, after in pairwise(self._reports):
            if end in (before, after) and are_joined(before.time_ns, after.time_ns):
                return _moved(end, before, after, time_ns)
        return end

    def _following(self, time_ns: int) -> int:
        return bisect_right(self._reports, time_ns, key=lambda report: report.time_ns)


def turn_between(first: float, second: float) -> float:
    """The shorter way round, in degrees."""
    return (second - first + 180) % 360 - 180


def are_joined(before_ns: int, after_ns: int) -> bool:
    return 0 < after_ns - before_ns <= LONGEST_GAP_NS


def _moved(position: Position, before: Position, after: Position, time_ns: int) -> Position:
    """`position`, with its place at `time_ns` on the line through `before` and `after`."""
    share = (time_ns - before.time_ns) / (after.time_ns - before.time_ns)
    south, north = before.latitude_deg or 0, after.latitude_deg or 0
    west, east = before.longitude_deg or 0, after.longitude_deg or 0
    return replace(
        position,
        latitude_deg=max(-90.0, min(90.0, south + share * (north - south))),
        longitude_deg=turn_between(0, west + share * turn_between(west, east)),
    )


def _between(before: Position, after: Position, time_ns: int) -> Position:
    seconds = (after.time_ns - before.time_ns) / 1e9
    share = (time_ns - before.time_ns) / 1e9 / seconds
    position = _moved(before if share < 0.5 else after, before, after, time_ns)
    if before.heading_deg is None or after.heading_deg is None:
        known = before if share == 0 else UNKNOWN
        return replace(
            position,
            heading_deg=known.heading_deg,
            heading_noise_deg=known.heading_noise_deg,
            held=known.held,
        )
    if position.heading_noise_deg is None:
        return position
    turn = turn_between(before.heading_deg, after.heading_deg)
    # A turn need not be steady between two reports, and their times are not exact.
    unsteady = turn * share * (1 - share), turn / seconds * _CLOCK_ERROR_SECONDS
    return replace(
        position,
        heading_deg=(before.heading_deg + share * turn) % 360,
        heading_noise_deg=math.hypot(position.heading_noise_deg, *unsteady),
    )
