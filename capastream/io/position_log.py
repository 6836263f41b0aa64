"""A vehicle's log of places and headings, as GPX, NMEA or CSV."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Literal, NamedTuple

from capastream.dsp.location.heading import Report
from capastream.dsp.location.trajectory import LONGEST_GAP_NS
from capastream.errors import InputError
from capastream.io.gpx import is_gpx, read_gpx
from capastream.io.nmea import is_nmea, read_nmea
from capastream.io.position_csv import read_position_csv
from capastream.io.position_motion import add_velocities
from capastream.io.position_reports import Reading
from capastream.io.position_times import in_time_order, typical_step_ns, undo_rollover
from capastream.textfile import decode_text, naming

log = logging.getLogger(__name__)

_MAX_BYTES = 256 << 20
# Smaller times count from the input's start. After a rollover, a date can be as early as this.
_GPS_EPOCH_NS = 315_964_800 * 10**9


class PositionLog(NamedTuple):
    name: str
    reports: list[Report]
    """In time order, and each with a place."""
    clock: Literal["date", "time of day", "seconds"]
    start_ns: int
    """When it begins: a step before its first report, if the one before had a wrong time."""


def read_position_log(path: Path) -> PositionLog:
    with naming(path):
        reading = _read(path)
        placed = _with_places(reading)
    notes, faults = reading.notes, reading.faults
    if faults:
        notes.append(f"skipped {len(faults)} lines that are broken or have no place ({faults[0]})")
    if moved := undo_rollover(placed):
        notes.append(f"moved {moved} dates by 1024 weeks, for a GPS week rollover")
    reports, wrong = in_time_order(placed)
    if wrong:
        notes.append(
            f"skipped {len(wrong)} points whose time is repeated or out of sequence, such as "
            + _time_text(wrong[0].time_ns, reading.time_of_day)
        )
    step = typical_step_ns([report.time_ns for report in reports])
    if step > LONGEST_GAP_NS:
        notes.append(
            f"its points are {step / 1e9:.0f} s apart, so most positions will be stale; log one "
            f"at least every {LONGEST_GAP_NS / 1e9:.0f} s"
        )
    for note in notes + add_velocities(reports, reading.ambiguous_course):
        log.warning("%s: %s", path, note, extra={"template": note})
    start = reports[0].time_ns - step * any(each is placed[0] for each in wrong)
    if reading.time_of_day:
        return PositionLog(str(path), reports, "time of day", start)
    return PositionLog(str(path), reports, "date" if start > _GPS_EPOCH_NS else "seconds", start)


def _read(path: Path) -> Reading:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"is over {_MAX_BYTES >> 20} MB; cut it to the time of the recording")
    try:
        text = decode_text(data)
    except InputError:  # Receivers mix in binary messages, and a power cut leaves zeros at the end.
        text = data.replace(b"\0", b"").decode("utf-8-sig", errors="replace")
    if is_gpx(text):
        return read_gpx(text)
    return read_nmea(text) if is_nmea(text) else read_position_csv(text)


def _with_places(reading: Reading) -> list[Report]:
    placed = [each for each in reading.reports if each.latitude_deg is not None]
    if not placed:
        cause = reading.faults[0] if reading.faults else "did the receiver have a fix?"
        raise InputError(f"holds no place with a time; {cause}")
    # Loggers write 0, 0 until they have a fix.
    real = [each for each in placed if each.latitude_deg or each.longitude_deg]
    if real and median(abs(r.latitude_deg or 0) + abs(r.longitude_deg or 0) for r in real) > 1:
        reading.faults += ["a place is 0, 0"] * (len(placed) - len(real))
        return real
    return placed


def _time_text(time_ns: int, time_of_day: bool) -> str:
    if not time_of_day and time_ns <= _GPS_EPOCH_NS:
        return f"{time_ns / 1e9:g} s"
    moment = datetime.fromtimestamp(time_ns // 10**9, UTC)
    return f"{moment:%H:%M:%S}" if time_of_day else f"{moment:%Y-%m-%dT%H:%M:%SZ}"
