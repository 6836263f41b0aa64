"""The velocity that a log's places show: it fills in for a missing one, and checks a stated one."""

import math
from bisect import bisect_left, bisect_right
from statistics import median
from typing import NamedTuple

from capastream.dsp.location.heading import Report, slowest_with_course
from capastream.dsp.location.trajectory import are_joined, turn_between
from capastream.io.position_reports import JITTER_METRES, east_and_north

# A velocity comes from places this far to each side.
_REACH_NS = 10**9
# Beyond the jitter, leeway and curves can put a direction this far from that of the places.
_AGREEMENT_DEG = 10.0
# The closest pair of units that could be confused, m/s and knots, differ by 1.9.
_AGREEMENT_RATIO = 1.5


class _Velocity(NamedTuple):
    course_deg: float
    speed_m_s: float
    error_m_s: float


def add_velocities(reports: list[Report], ambiguous_course: str | None) -> list[str]:
    """Completes `reports`, which are in time order. Returns what should be said about them."""
    times = [report.time_ns for report in reports]
    velocities = [_velocity(reports, times, number) for number in range(len(reports))]
    moving = [
        (report, velocity)
        for report, velocity in zip(reports, velocities, strict=True)
        if velocity and _shows_course(report, velocity)
    ]
    notes = _doubts(moving)
    off = _disagreement(moving, "course_deg")
    if off and ambiguous_course:
        notes.append(f"ignored the column {ambiguous_course!r}, which is not the way that it moves")
        for report in reports:
            report.course_deg = None
    elif off:
        notes.append(
            f"the course is about {off:.0f}° from the way that it moves; is it in degrees?"
        )
    elif ambiguous_course and not moving:
        notes.append(f"took the column {ambiguous_course!r} for the course; if it is, name it so")
    for report, velocity in zip(reports, velocities, strict=True):
        stated = report.speed_m_s is not None and (
            report.course_deg is not None or report.speed_m_s < 1
        )
        if velocity and not stated and report.compass_deg is None:
            if report.speed_m_s is None:
                report.speed_m_s = velocity.speed_m_s
            if report.course_deg is None:
                report.course_deg = velocity.course_deg
            report.velocity_error_m_s = velocity.error_m_s
    return notes


def _velocity(reports: list[Report], times: list[int], number: int) -> _Velocity | None:
    first = bisect_left(times, times[number] - _REACH_NS)
    last = bisect_right(times, times[number] + _REACH_NS) - 1
    if first == number > 0 and are_joined(times[number - 1], times[number]):
        first -= 1
    if last == number < len(times) - 1 and are_joined(times[number], times[number + 1]):
        last += 1
    if first == last:
        return None
    east, north = east_and_north(reports[first], reports[last])
    seconds, course = (times[last] - times[first]) / 1e9, math.degrees(math.atan2(east, north))
    return _Velocity(course % 360, math.hypot(east, north) / seconds, JITTER_METRES / seconds)


def _shows_course(report: Report, velocity: _Velocity) -> bool:
    """A standing receiver's place can jump, so a stated speed must show motion too."""
    stands = report.speed_m_s is not None and report.speed_m_s < slowest_with_course(0)
    return not stands and velocity.speed_m_s >= slowest_with_course(velocity.error_m_s)


def _doubts(moving: list[tuple[Report, _Velocity]]) -> list[str]:
    notes = []
    if off := _disagreement(moving, "compass_deg"):
        notes.append(
            f"the heading is about {off:.0f}° from the way that it moves; it is used, so check "
            "that the compass turned with the array"
        )
    ratios = [report.speed_m_s / own.speed_m_s for report, own in moving if report.speed_m_s]
    if ratios and not 1 / _AGREEMENT_RATIO < (ratio := median(ratios)) < _AGREEMENT_RATIO:
        notes.append(f"the speed is {ratio:.2g} times what the places show; is its unit stated?")
    return notes


def _disagreement(moving: list[tuple[Report, _Velocity]], name: str) -> float | None:
    """The median angle between a stated direction and that of the places, if it is too wide."""
    pairs = [
        (abs(turn_between(own.course_deg, stated)), math.degrees(own.error_m_s / own.speed_m_s))
        for report, own in moving
        if (stated := getattr(report, name)) is not None
    ]
    if pairs and median(off - jitter for off, jitter in pairs) > _AGREEMENT_DEG:
        return median(off for off, _ in pairs)
    return None
