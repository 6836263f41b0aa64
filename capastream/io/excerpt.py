"""The rows of a recording that lie in a span of its time."""

import math

from capastream.errors import InputError
from capastream.io.recording import Recording, is_date
from capastream.quantities import seconds_of, span_text, unix_time


def excerpt_rows(
    recording: Recording, rate: float, start: float | str | None, duration: float | str | None
) -> range:
    """`start` is a time from the first snapshot, gaps included, or else a date in ISO 8601."""
    stretches, origin = _timeline(recording, rate)
    first = _offset(start, origin)
    length = math.inf if duration is None else seconds_of("`duration=`", duration)

    def row_at(seconds: float) -> int:
        for begins, rows, own_rate in stretches:
            # A millionth of a snapshot allows for rounding.
            if (inside := (seconds - begins) * own_rate - 1e-6) <= len(rows) - 1:
                return rows.start + math.ceil(max(inside, 0))
        return recording.length

    if not (rows := range(row_at(first), row_at(first + length))):
        begins, last, own_rate = stretches[-1]
        raise InputError(
            f"there are no snapshots for `start=` and `duration=`, from {first:g} s on; "
            f"the recording lasts {span_text(begins + len(last) / own_rate)}"
        )
    return rows


def _timeline(
    recording: Recording, rate: float
) -> tuple[list[tuple[float, range, float]], int | None]:
    """Each capture's start in seconds, rows and rate; and the date of the first snapshot."""
    stretches, ends, next_index = list[tuple[float, range, float]](), 0.0, 0
    origin = None
    for capture, end in recording.stretches():
        rate, begins = capture.rate or rate, ends
        if stretches:
            begins += max(0, capture.index - next_index) / rate
        if capture.time_ns is not None:
            origin = capture.time_ns - round(1e9 * begins) if origin is None else origin
            begins = max(ends, (capture.time_ns - origin) / 1e9)
        rows = range(capture.row, end)
        stretches.append((begins, rows, rate))
        ends, next_index = begins + len(rows) / rate, capture.index + len(rows)
    return stretches, origin


def _offset(start: float | str | None, origin: int | None) -> float:
    date = unix_time(start) if isinstance(start, str) and "-" in start else None
    if date is None:
        return seconds_of("`start=`", start or 0)
    if origin is None or not is_date(origin):
        raise InputError("the recording has no date; give `start=` as a time such as 90s")
    return date - origin / 1e9
