"""Pictures of direction and frequency against time, whose size is the same for any span."""

import sqlite3
from typing import NamedTuple

import numpy as np

from capastream.station.database.queries import Selection

COLUMNS, ROWS = 480, 180
# Numbers leave SQLite as one text of integers, which is many times quicker than rows of floats.
_ANGLE_UNITS, _MISSING = 10, -9999


class Overview(NamedTuple):
    """Each picture is (ROWS, COLUMNS) of the highest SNR in dB from 1 to 255, or 0 for nothing."""

    directions: np.ndarray
    """The rows run from 0° to 360° of bearing, or from −180° to 180° of azimuth."""
    frequencies: np.ndarray
    angle: str
    frequency_limits: tuple[float, float] | None
    tracks: int


def overview(connection: sqlite3.Connection, selection: Selection) -> Overview:
    """`selection` must have a start and an end."""
    step = (selection.until - selection.since) / COLUMNS
    parameters = selection.parameters | {"step": step}
    number, first, last, has_moved, *values = _integers(
        connection,
        [
            "id",
            "max(0, (first_time - :since) / :step)",
            f"min({COLUMNS - 1}, (last_time - :since) / :step)",
            "azimuth_high - azimuth_low > 1 OR bearing_high - bearing_low > 1"
            " OR frequency_high - frequency_low > coalesce(bandwidth_hz / 2, 1)",
            *_value_columns("tracks"),
        ],
        selection.candidate_tracks,
        parameters,
    )
    first = np.minimum(first, last)
    # A track that stood still, or that fits in a column, needs no path.
    follows_path = (has_moved > 0) & (last > first)
    lengths = np.where(follows_path, 0, last - first + 1)
    columns = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths - first, lengths)
    cells = np.vstack([columns, np.repeat(values, lengths, axis=1)])
    if follows_path.any():
        spans = np.column_stack([number, first, last])[follows_path]
        cells = np.hstack([cells, _path_cells(connection, spans, parameters)])
    return _drawn(cells, selection, len(number))


def _value_columns(table: str) -> list[str]:
    angles = [
        f"coalesce({table}.{name}_deg * {_ANGLE_UNITS}, {_MISSING})"
        for name in ("bearing", "azimuth")
    ]
    return [*angles, f"{table}.frequency_hz", f"coalesce({table}.snr_db, 0)"]


def _path_cells(
    connection: sqlite3.Connection, spans: np.ndarray, parameters: dict[str, object]
) -> np.ndarray:
    """For each track and column, the last point of its path by the column's end."""
    return _integers(
        connection,
        ["col", *_value_columns("path")],
        "FROM (WITH RECURSIVE cells(id, col, last) AS ("
        " SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]'),"
        " json_extract(value, '$[2]') FROM json_each(:spans)"
        " UNION ALL SELECT id, col + 1, last FROM cells WHERE col < last"
        ") SELECT id, col FROM cells) CROSS JOIN path ON track = id AND time ="
        " (SELECT max(time) FROM path WHERE track = id AND time <= :since + (col + 1) * :step)",
        parameters | {"spans": str(spans.tolist())},
    )


def _integers(
    connection: sqlite3.Connection, columns: list[str], clauses: str, parameters: dict[str, object]
) -> np.ndarray:
    """(columns, rows)."""
    pattern = ",".join(["%d"] * len(columns))
    query = f"SELECT group_concat(printf('{pattern}', {', '.join(columns)})) {clauses}"
    (text,) = connection.execute(query, parameters).fetchone()
    return np.fromstring(text or "", np.int64, sep=",").reshape(-1, len(columns)).T


def _drawn(cells: np.ndarray, selection: Selection, tracks: int) -> Overview:
    angles = {"bearing": cells[1], "azimuth": cells[2]}
    kept = np.ones(cells.shape[1], bool)
    for name, sector in selection.sectors.items():
        inside = (angles[name] / _ANGLE_UNITS - sector.low) % 360 <= sector.width
        kept &= inside & (angles[name] != _MISSING)
    if selection.frequency:
        kept &= (cells[3] >= selection.frequency[0]) & (cells[3] <= selection.frequency[1])
    columns, bearings, azimuths, frequencies, snrs = cells[:, kept]
    has_bearings = selection.bearing is not None or (bearings != _MISSING).any()
    name, angle, origin = ("bearing", bearings, 0) if has_bearings else ("azimuth", azimuths, -180)
    known = angle != _MISSING
    heights = (angle[known] / _ANGLE_UNITS - origin) % 360 / 360
    directions = _picture(columns[known], heights, snrs[known])
    if not len(columns):
        return Overview(directions, directions, name, None, tracks)
    low, high = float(frequencies.min()), float(frequencies.max())
    margin = max(0.05 * (high - low), 1e-5 * high, 1)
    low, high = low - margin, high + margin
    spectrum = _picture(columns, (frequencies - low) / (high - low), snrs)
    return Overview(directions, spectrum, name, (low, high), tracks)


def _picture(columns: np.ndarray, heights: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    picture = np.zeros((ROWS, COLUMNS), np.uint8)
    rows = np.minimum((heights * ROWS).astype(int), ROWS - 1)
    np.maximum.at(picture, (rows, columns), snrs.clip(1, 255).astype(np.uint8))
    return picture
