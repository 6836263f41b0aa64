"""Puts a receiver's reports in time order, so that a wrong time costs only its own report."""

import math
from bisect import bisect_left, bisect_right
from itertools import pairwise
from statistics import median_high, median_low

from capastream.dsp.location.heading import Report
from capastream.io.position_reports import JITTER_METRES, east_and_north, metres_apart

DAY_NS = 86_400 * 10**9
ROLLOVER_NS = 1024 * 7 * DAY_NS
"""GPS counts weeks modulo 1024, so an old receiver's date can be off by a multiple of this."""
# A first or last report is an outlier if it is both this long and this many steps from the next.
_ISOLATED_NS, _ISOLATED_STEPS = 60 * 10**9, 10
# Deliveries jitter by about this. A fix that is earlier still is only delayed until the next.
_EARLY_NS = 250_000_000

Arrival = tuple[Report, int]
"""A fix, and when it came by our clock."""


def nearest_multiple(time_ns: int, period_ns: int) -> int:
    return (time_ns + period_ns // 2) // period_ns * period_ns


def unwrapped(times_of_day: list[int]) -> list[int]:
    """Each goes on the day nearest the median of the last three, which no one outlier moves."""
    times = times_of_day[:1]
    for time in times_of_day[1:]:
        reference = median_low(times[-3:]) if len(times) >= 3 else times[-1]
        times.append(time + nearest_multiple(reference - time, DAY_NS))
    return times


def undo_rollover(reports: list[Report]) -> int:
    """Brings dates that are 1024 weeks from the median date back to it. Returns how many."""
    middle, moved = median_high(report.time_ns for report in reports), 0
    for report in reports:
        shift = nearest_multiple(middle - report.time_ns, ROLLOVER_NS)
        if shift and abs(report.time_ns + shift - middle) < DAY_NS:
            report.time_ns, moved = report.time_ns + shift, moved + 1
    return moved


def typical_step_ns(times: list[int]) -> int:
    """The median interval between distinct times, or 0 if there is none."""
    return median_low([late - early for early, late in pairwise(sorted(set(times)))] or [0])


def in_time_order(reports: list[Report]) -> tuple[list[Report], list[Report]]:
    """Those to keep, sorted, and those whose time is wrong. A mere repeat is in neither."""
    steps = [after.time_ns - before.time_ns for before, after in pairwise(reports)]
    if sum(step < 0 for step in steps) > max(1, sum(step > 0 for step in steps)):
        reports = reports[::-1]
    strays = _out_of_sequence(reports)
    wrong, groups = [reports[number] for number in sorted(strays)], dict[int, list[Report]]()
    for number, report in enumerate(reports):
        if number not in strays:
            groups.setdefault(report.time_ns, []).append(report)
    times, by_time = sorted(groups), dict[int, Report]()
    for number, time in enumerate(times):
        first = max(0, min(number - 1, len(times) - 3))
        neighbours = [groups[other][0] for other in times[first : first + 3] if other != time]
        by_time[time] = best = _nearest_to_path(groups[time], neighbours)
        wrong += [each for each in groups[time] if each is not best and not repeats(best, each)]
    limit = max(_ISOLATED_NS, _ISOLATED_STEPS * typical_step_ns(times))
    joined = [number for number, pair in enumerate(pairwise(times)) if pair[1] - pair[0] <= limit]
    first, stop = (joined[0], joined[-1] + 2) if joined else (0, len(times))
    wrong += [by_time[time] for time in times[:first] + times[stop:]]
    return [by_time[time] for time in times[first:stop]], wrong


def _nearest_to_path(rivals: list[Report], neighbours: list[Report]) -> Report:
    """Of reports with one time, the nearest to where steady motion between two others puts it."""
    if len(rivals) == 1 or len(neighbours) < 2:
        return rivals[0]
    before, after = neighbours
    share = (rivals[0].time_ns - before.time_ns) / (after.time_ns - before.time_ns)
    expected = [share * metres for metres in east_and_north(before, after)]
    return min(rivals, key=lambda each: math.dist(east_and_north(before, each), expected))


def repeats(first: Report, second: Report) -> bool:
    """Whether they are one fix, told twice."""
    return first.time_ns == second.time_ns and metres_apart(first, second) < JITTER_METRES


def _breaks_sequence(before: Report, report: Report, after: Report) -> bool:
    """Whether its neighbours' times are in order, and its own is not between them."""
    return before.time_ns < after.time_ns and not before.time_ns < report.time_ns < after.time_ns


class TimeGate:
    """Holds a live fix whose time jumps, until the next shows whether the clock was set."""

    def __init__(self) -> None:
        self._last: Arrival | None = None
        self._held: Arrival | None = None

    def push(self, report: Report, arrived_ns: int) -> tuple[list[Arrival], bool]:
        """The fixes that pass, and whether one was dropped."""
        passed, dropped, last, held = [], False, self._last, self._held
        if last and held:
            if repeats(held[0], report):
                self._held = report, held[1]
                return [], False
            if not (dropped := _breaks_sequence(last[0], held[0], report)):
                passed.append(last := held)
        self._last, self._held = last, None
        if last and _jumps(last, (report, arrived_ns)):
            self._held = report, arrived_ns
        else:
            self._last = report, arrived_ns
            passed.append(self._last)
        return passed, dropped

    def overdue(self, now_ns: int) -> list[Arrival]:
        """A fix that came early passes once its time has gone by with nothing to contradict it."""
        if self._last and (held := self._held):
            step = held[0].time_ns - self._last[0].time_ns
            if 0 < step < now_ns - self._last[1] - 2 * _EARLY_NS:
                self._last, self._held = held, None
                return [held]
        return []


def _jumps(last: Arrival, new: Arrival) -> bool:
    """A fix can be delayed by any amount, but it cannot come early."""
    step, waited = new[0].time_ns - last[0].time_ns, new[1] - last[1]
    return not (0 < step <= waited + _EARLY_NS or repeats(last[0], new[0]))


def _out_of_sequence(reports: list[Report]) -> set[int]:
    """Rows may also have been sorted or joined, so the place must bear out the file's order."""
    if len(reports) < 3:
        return set()
    ordered, strays = sorted(reports, key=lambda each: each.time_ns), set[int]()
    times, before = [each.time_ns for each in ordered], reports[0]

    def fits_better_between(first: Report, report: Report, second: Report) -> bool:
        """Than between the reports that are nearest to its time."""
        earlier, later = bisect_left(times, report.time_ns), bisect_right(times, report.time_ns)
        nearest = ordered[max(0, earlier - 1) : earlier] + ordered[later : later + 1] or [report]
        return _detour(first, report, second) < _detour(nearest[0], report, nearest[-1])

    (first, second, third), (third_last, second_last, last) = reports[:3], reports[-3:]
    if second.time_ns < third.time_ns < first.time_ns and fits_better_between(
        second, first, second
    ):
        strays, before = {0}, second
    if last.time_ns < third_last.time_ns < second_last.time_ns and fits_better_between(
        second_last, last, second_last
    ):
        strays.add(len(reports) - 1)
    for number, (report, after) in enumerate(pairwise(reports[1:]), 1):
        if (
            _breaks_sequence(before, report, after)
            and report.time_ns not in (before.time_ns, after.time_ns)
            and fits_better_between(before, report, after)
        ):
            strays.add(number)
        else:
            before = report
    return strays


def _detour(before: Report, report: Report, after: Report) -> float:
    """The metres that `report` adds to the way between the other two."""
    return metres_apart(before, report) + metres_apart(report, after) - metres_apart(before, after)
