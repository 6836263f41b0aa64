"""Deletes a history's oldest rows, by age and by size, in steps that each take little time."""

import sqlite3
import time
from dataclasses import dataclass

from capastream.errors import InputError
from capastream.station.database.schema import overlapping

LEAST_BYTES = 1_000_000
# Each step deletes this share of the time that is left.
_STEP_SHARE = 0.01
_WORK_SECONDS = 0.2
# The write-ahead log is checkpointed at this share of the size limit, and may reach thrice that.
_LOG_SHARE, _LARGEST_LOG_PAGES = 0.04, 1000

_DELETIONS = [
    *(
        statement
        for table, path, owner in [("tracks", "path", "track"), ("fixes", "fix_path", "fix")]
        for statement in (
            f"DELETE FROM {path} WHERE time < :until"
            f" AND {owner} IN (SELECT id FROM {overlapping(table)})",
            f"DELETE FROM {table} WHERE id IN"
            f" (SELECT id FROM {overlapping(table)} WHERE last_time < :until)",
        )
    ),
    f"DELETE FROM events WHERE id IN (SELECT id FROM {overlapping('events')}"
    " WHERE last_time < :until)",
    # Otherwise the time whose tracks are gone would read as one in which nothing was seen.
    f"UPDATE events SET first_time = :until WHERE id IN (SELECT id FROM {overlapping('events')})",
    "DELETE FROM emitters WHERE last_time < :until AND name IS NULL AND NOT ignored",
    "DELETE FROM alerts WHERE time < :until AND last_time < :until"
    " AND id NOT IN (SELECT alert FROM deliveries WHERE state = 'pending')",
]


@dataclass(frozen=True)
class Retention:
    max_seconds: float | None
    max_bytes: int

    def __post_init__(self) -> None:
        if not self.max_bytes >= LEAST_BYTES:
            raise InputError(f"a history needs room for at least {LEAST_BYTES / 1e6:g} MB")
        if self.max_seconds is not None and not self.max_seconds >= 1:
            raise InputError("a history must be kept for a second or more")

    def apply(self, connection: sqlite3.Connection, now: float | None) -> bool:
        """Take some steps, and say whether that was all. Ages count back from `now`."""
        page_bytes, deadline = _pragma(connection, "page_size"), time.monotonic() + _WORK_SECONDS
        log_pages = min(int(_LOG_SHARE * self.max_bytes / page_bytes), _LARGEST_LOG_PAGES)
        connection.execute(f"PRAGMA wal_autocheckpoint = {log_pages}")
        connection.execute(f"PRAGMA journal_size_limit = {log_pages * page_bytes}")
        most_pages = self.max_bytes // page_bytes - 4 * log_pages - 8
        while (horizon := self._next_horizon(connection, most_pages, now)) is not None:
            if time.monotonic() > deadline:
                return False
            _delete_before(connection, horizon)
        if (excess := _pragma(connection, "page_count") - most_pages) > 0:
            # Python's `execute` would take only one step of this, which frees one page.
            connection.executescript(f"PRAGMA incremental_vacuum({min(excess, log_pages)})")
        return excess <= log_pages or not _pragma(connection, "freelist_count")

    def _next_horizon(
        self, connection: sqlite3.Connection, most_pages: int, now: float | None
    ) -> float | None:
        used = _pragma(connection, "page_count") - _pragma(connection, "freelist_count")
        if used <= most_pages and (self.max_seconds is None or now is None):
            return None
        oldest, newest = time_span(connection)
        if oldest is None or newest is None:
            return None
        # One timestamp far in the future must not make the steps so long that they take everything.
        if oldest < time.time() < newest:
            newest = time.time()
        step = _STEP_SHARE * (newest - oldest)
        if used > most_pages:
            return oldest + step if newest - oldest > 1 else None
        assert self.max_seconds is not None and now is not None
        horizon = min(now, time.time()) - self.max_seconds
        slack = _STEP_SHARE * self.max_seconds
        return min(horizon, oldest + max(step, 2 * slack)) if oldest < horizon - slack else None


def time_span(connection: sqlite3.Connection) -> tuple[float | None, float | None]:
    """Of the whole history, whose listening times cover all its tracks."""
    starts = [
        row[0]
        for digits in range(1, 12)
        for order in ("ASC", "DESC")
        for row in connection.execute(
            f"SELECT first_time FROM events WHERE duration_digits = ? ORDER BY 1 {order} LIMIT 1",
            [digits],
        ).fetchall()
    ]
    if not starts:
        return None, None
    latest = {"since": max(starts), "until": max(starts)}
    query = f"SELECT max(last_time) FROM {overlapping('events')}"
    return min(starts), connection.execute(query, latest).fetchone()[0]


def _delete_before(connection: sqlite3.Connection, horizon: float) -> None:
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        for statement in _DELETIONS:
            deleted = connection.execute(statement, {"since": float("-inf"), "until": horizon})
        if deleted.rowcount:
            connection.execute("DELETE FROM deliveries WHERE alert NOT IN (SELECT id FROM alerts)")


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
