"""A vehicle's log of places and headings, as NMEA or CSV."""

import logging
import math
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Literal, NamedTuple

from capastream.dsp.location.heading import Report
from capastream.errors import InputError
from capastream.io.nmea import is_nmea, read_nmea
from capastream.io.position_csv import read_position_csv
from capastream.io.recording import is_date
from capastream.textfile import decode_text, naming

log = logging.getLogger(__name__)

_MAX_BYTES = 256 << 20
_METRES_PER_DEGREE = 111_320
# Where no velocity is given, it comes from places this far to each side, which jitter by this much.
_REACH_NS, _JITTER_METRES = 10**9, 1.5


class PositionLog(NamedTuple):
    name: str
    reports: list[Report]
    """In time order, and each with a place."""
    clock: Literal["date", "time of day", "seconds"]


def read_position_log(path: Path) -> PositionLog:
    with naming(path):
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise InputError(f"is over {_MAX_BYTES >> 20} MB; cut it to the time of the recording")
        try:
            text = decode_text(data)
        except InputError:  # Receivers put binary messages between their sentences.
            text = data.decode("latin-1")
        reports, skipped = read_nmea(text) if is_nmea(text) else read_position_csv(text)
        placed = {each.time_ns: each for each in reports if each.latitude_deg is not None}
        if not placed:
            raise InputError("holds no place with a time; did the receiver have a fix?")
    if skipped:
        log.warning("skipped %d lines of %s that are broken or have no place", skipped, path)
    reports = [placed[moment] for moment in sorted(placed)]
    _add_velocities(reports)
    undated: Literal["time of day", "seconds"] = "time of day" if is_nmea(text) else "seconds"
    return PositionLog(str(path), reports, "date" if is_date(reports[0].time_ns) else undated)


def _add_velocities(reports: list[Report]) -> None:
    times = [report.time_ns for report in reports]
    for number, report in enumerate(reports):
        stated = report.speed_m_s is not None and (
            report.course_deg is not None or report.speed_m_s < 1
        )
        if stated or report.compass_deg is not None:
            continue
        before = reports[max(0, min(number - 1, bisect_left(times, times[number] - _REACH_NS)))]
        ahead = max(number + 1, bisect_right(times, times[number] + _REACH_NS) - 1)
        after = reports[min(ahead, len(reports) - 1)]
        if not 0 < (seconds := (after.time_ns - before.time_ns) / 1e9) <= 10:
            continue
        north = (after.latitude_deg or 0) - (before.latitude_deg or 0)
        east = ((after.longitude_deg or 0) - (before.longitude_deg or 0) + 180) % 360 - 180
        east *= math.cos(math.radians(report.latitude_deg or 0))
        if report.speed_m_s is None:
            report.speed_m_s = math.hypot(east, north) * _METRES_PER_DEGREE / seconds
        if report.course_deg is None:
            report.course_deg = math.degrees(math.atan2(east, north)) % 360
        report.velocity_error_m_s = _JITTER_METRES / seconds
