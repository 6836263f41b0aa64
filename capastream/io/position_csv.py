"""A table of times, places and headings, as loggers and spreadsheets save it."""

import csv
import math
import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation

from capastream.arrays.station import check_place
from capastream.dsp.location.heading import Report
from capastream.errors import InputError
from capastream.io.recording import LATEST_SECONDS
from capastream.io.sigmf_meta import nanoseconds

_NAMES = {
    "time_ns": ("time", "timestamp", "datetime", "utc", "unix", "seconds", "t"),
    "latitude_deg": ("latitude", "lat"),
    "longitude_deg": ("longitude", "lon", "lng", "long"),
    "altitude_m": ("altitude", "alt", "height", "elevation", "ele"),
    "compass_deg": ("heading", "compass"),
    "course_deg": ("course", "track", "cog", "bearing"),
    "speed_m_s": ("speed", "sog"),
}
_NEEDED = {"time_ns", "latitude_deg", "longitude_deg"}
_PLAIN = dict.fromkeys(["", "deg", "degrees", "true"], 1.0)
_UNITS = {
    "time_ns": {"": 1e9, "s": 1e9, "utc": 1e9, "time": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0},
    "altitude_m": {"": 1.0, "m": 1.0, "ft": 0.3048},
    "speed_m_s": {"": 1.0, "ms": 1.0, "mps": 1.0, "mph": 0.44704}
    | dict.fromkeys(["kmh", "kph"], 1 / 3.6)
    | dict.fromkeys(["kn", "kt", "kts", "knots"], 1852 / 3600),
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_HEADER_LINES = 20

Columns = dict[str, tuple[int, float]]


def read_position_csv(text: str) -> tuple[list[Report], int]:
    """The reports, and how many rows had no time or place."""
    lines = text.split("\n")
    top, delimiter, columns, width = _find_header(lines)
    reports, skipped = list[Report](), 0
    for number, cells in _rows(lines, top + 1, delimiter):
        if _columns(cells) == columns:
            continue
        try:
            if any(cells[width:]):
                raise InputError(f"{len(cells)} columns, not {width}; are there decimal commas?")
            # A row that is cut short may end in the middle of a number.
            report = _report(cells, columns) if len(cells) > max(columns.values())[0] else None
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        skipped += report is None
        reports += filter(None, [report])
    return reports, skipped


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[first:], first + 1):
        if not line.lstrip().startswith("#") and any(cells := _cells(line, delimiter)):
            yield number, cells


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        (cells,) = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _find_header(lines: list[str]) -> tuple[int, str, Columns, int]:
    for top, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in ";\t,| ":
            if (columns := _columns(cells := _cells(line, delimiter))).keys() >= _NEEDED:
                return top, delimiter, columns, len(cells)
    raise InputError(
        "is neither NMEA nor a table whose header names time, latitude and longitude, and perhaps "
        "altitude, heading, course and speed"
    )


def _columns(cells: list[str]) -> Columns:
    columns: Columns = {}
    for column, cell in enumerate(cells):
        name, *unit = re.findall("[a-z]+", cell.lower()) or [""]
        for field in (field for field, names in _NAMES.items() if name in names):
            if (factor := _UNITS.get(field, _PLAIN).get("".join(unit))) is not None:
                columns.setdefault(field, (column, factor))
    return columns


def _report(cells: list[str], columns: Columns) -> Report | None:
    given = {
        f: (cells[c], unit) for f, (c, unit) in columns.items() if cells[c].lower() not in _MISSING
    }
    if not given.keys() >= _NEEDED:
        return None
    report = Report(time_ns=_time_ns(*given.pop("time_ns")))
    for field, (text, factor) in given.items():
        setattr(report, field, float(_number(text)) * factor)
    check_place(report.latitude_deg, report.longitude_deg)
    return report


def _number(text: str) -> Decimal:
    try:
        if math.isfinite(number := Decimal(text.removesuffix("°").replace(",", "."))):
            return number
    except (InvalidOperation, ValueError):
        pass
    raise InputError(f"{text!r:.40} is not a number")


def _time_ns(text: str, unit_ns: float) -> int:
    try:
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d", text):
            return nanoseconds(text)
        moment = int(_number(text) * int(unit_ns))
    except InputError:
        raise InputError(
            f"the time {text!r:.40} is neither seconds nor like 2026-01-31T12:00:00.5Z"
        ) from None
    if abs(moment) >= LATEST_SECONDS * 10**9:
        raise InputError(f"the time {text} is too large for seconds; head the column time_ms")
    return moment
