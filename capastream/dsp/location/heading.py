"""A vehicle's heading, from its compass or else from its course."""

import math
from dataclasses import dataclass

from capastream.arrays.station import Position

# A satellite receiver's velocity errs by about this, so its course means little below the next.
_VELOCITY_ERROR_M_S, _SLOWEST_M_S = 0.1, 1.5
_STILL_M_S = 0.4
# A vehicle that stands keeps its course, until it has crept far enough to have turned this much.
_TURNING_RADIUS_M, _VAGUEST_DEG = 15.0, 15.0
_LONGEST_GAP_SECONDS = 5.0
_COMPASS_NOISE_DEG = 0.5


@dataclass(kw_only=True)
class Report:
    """What a receiver or a log says at one moment, on its own clock."""

    time_ns: int
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None
    compass_deg: float | None = None
    course_deg: float | None = None
    speed_m_s: float | None = None
    velocity_error_m_s: float = _VELOCITY_ERROR_M_S


def slowest_with_course(velocity_error_m_s: float) -> float:
    return max(_SLOWEST_M_S, 5 * velocity_error_m_s)


class HeadingFinder:
    """`mount_deg` turns the array clockwise from the vehicle. A `fixed_deg` beats all else."""

    def __init__(self, mount_deg: float, fixed_deg: float | None) -> None:
        self._mount, self._fixed = mount_deg, fixed_deg
        self._kept: tuple[float, float] | None = None
        self._last: Report | None = None

    def position(self, report: Report) -> Position:
        heading, noise, held = self._fixed, None, False
        if heading is None:
            held = self._follow(report)
            if self._kept is not None:
                heading, noise = (self._kept[0] + self._mount) % 360, self._kept[1]
        return Position(
            time_ns=report.time_ns,
            heard_ns=report.time_ns,
            latitude_deg=report.latitude_deg,
            longitude_deg=report.longitude_deg,
            altitude_m=report.altitude_m,
            heading_deg=heading,
            heading_noise_deg=noise,
            held=held and heading is not None,
        )

    def _follow(self, report: Report) -> bool:
        """Whether the heading is only the one from before."""
        last, self._last, speed = self._last, report, report.speed_m_s
        if report.compass_deg is not None:
            self._kept = report.compass_deg, _COMPASS_NOISE_DEG
            return False
        slowest = slowest_with_course(report.velocity_error_m_s)
        if report.course_deg is not None and speed is not None and speed >= slowest:
            self._kept = report.course_deg, math.degrees(report.velocity_error_m_s / speed)
            return False
        seconds = math.inf if last is None else abs(report.time_ns - last.time_ns) / 1e9
        if self._kept is None or last is None or speed is None or seconds > _LONGEST_GAP_SECONDS:
            self._kept = None
            return False
        crept = speed * seconds * (speed > max(_STILL_M_S, 2 * report.velocity_error_m_s))
        noise = self._kept[1] + math.degrees(crept / _TURNING_RADIUS_M)
        # What had a compass may be carried, and can turn on the spot.
        lost = noise > _VAGUEST_DEG or last.compass_deg is not None
        self._kept = None if lost else (self._kept[0], noise)
        return True
