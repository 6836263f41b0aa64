"""Writes a history on a thread of its own. Rows wait in bounded memory while the disk does not."""

import fcntl
import logging
import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from capastream.errors import InputError
from capastream.station.database import schema
from capastream.station.database.retention import Retention
from capastream.station.database.rows import Row, write_rows
from capastream.textfile import naming

log = logging.getLogger(__name__)

RowT = TypeVar("RowT", bound=Row)
COMMIT_SECONDS = 0.5
LEAST_FREE_BYTES = 32 << 20
_RETRY_SECONDS = 2.0
_MOST_WAITING_ROWS = 20_000
LABELLED = "name IS NOT NULL OR ignored"


class Store:
    """Any thread may `put` rows. The file is open from the first `open` to the last `close`.

    Attributes
    ----------
    now : the stream's time, from which ages count
    labelled : the rows of the emitters that a user has named or ignored, as last read
    is_full : whether this disk or a `watched` one is full
    free_bytes : on the fullest of them
    """

    def __init__(
        self, path: Path, retention: Retention, watched: Sequence[Path], lose: Callable[[int], None]
    ) -> None:
        self.path, self.retention = path, retention
        self.now: float | None = None
        self.labelled: list[sqlite3.Row] | None = None
        self.is_full, self.free_bytes = False, 0
        self._watched, self._lose = [path, *watched], lose
        self._waiting: dict[tuple[Any, ...], Row] = {}
        self._lock, self._opening, self._writing = (threading.Lock() for _ in range(3))
        self._wake = threading.Event()
        self._users, self._is_closing, self._is_failing = 0, False, False
        self._is_urgent = False
        self._began_at: float | None = None
        self._connection: sqlite3.Connection | None = None
        self._inode = self._data_version = 0

    def open(self) -> None:
        with self._opening:
            if not self._users:
                self._lock_file = _lock(self.path)
                self._is_closing = False
                self.commit_now()
                self._thread = threading.Thread(target=self._run, name="HistoryWriter", daemon=True)
                self._thread.start()
            self._users += 1

    def close(self, timeout: float) -> None:
        with self._opening:
            self._users -= 1
            if self._users:
                return
            self._is_closing = True
            self._wake.set()
            self._thread.join(timeout)
            if self._waiting:
                self._lose(len(self._waiting))
                log.warning("%d rows could not be written to %s", len(self._waiting), self.path)

    def put(self, rows: Sequence[Row], urgent: bool = False) -> bool:
        """False if there was no memory for all. `urgent` rows are committed at once, durably."""
        with self._lock:
            waiting, refused = len(self._waiting), 0
            for row in rows:
                key = row.key
                if waiting < _MOST_WAITING_ROWS * (1 + row.is_essential) or key in self._waiting:
                    self._waiting[key] = row
                else:
                    refused += 1
            self._is_urgent |= urgent
        if urgent:
            self._wake.set()
        if refused:
            self._lose(refused)
            log.warning("%s has not been written for too long, so history is being lost", self.path)
        return not refused

    def waiting(self, kind: type[RowT]) -> list[RowT]:
        """Those that have been put, and are not yet on the disk."""
        with self._lock:
            return [row for row in self._waiting.values() if isinstance(row, kind)]

    @property
    def is_stuck(self) -> bool:
        """Whether its last commit failed, or the present one is overdue."""
        began = self._began_at
        return self._is_failing or bool(began and time.monotonic() - began > schema.BUSY_SECONDS)

    @property
    def is_behind(self) -> bool:
        """Whether rows are piling up, though the disk works."""
        return len(self._waiting) > _MOST_WAITING_ROWS / 2 and not self._is_failing

    def _run(self) -> None:
        is_settled = True
        while not self._is_closing:
            pause = _RETRY_SECONDS if self._is_failing else COMMIT_SECONDS
            self._wake.wait(pause if is_settled else 0.01)
            self._wake.clear()
            is_settled = self.commit_now()
        self.commit_now()
        if self._connection is not None:
            self._connection.close()
            self._connection = None
        with suppress(OSError):
            Path(self._lock_file.name).unlink()
        self._lock_file.close()

    def commit_now(self) -> bool:
        """This waits for the disk. False means that retention has more to do."""
        with self._writing:
            return self._attempt()

    def _attempt(self) -> bool:
        self._began_at, is_settled, is_out_of_space = time.monotonic(), True, False
        try:
            connection = self._connected()
            self._commit(connection)
            self._read_labels(connection)
            is_settled = self.retention.apply(connection, self.now)
        except (sqlite3.Error, OSError, InputError) as error:
            is_out_of_space, self._is_failing = schema.is_out_of_space(error), True
            cause = "the disk is full or failing" if is_out_of_space else error
            log.warning("cannot write %s: %s; tracking goes on", self.path, cause)
        else:
            if self._is_failing:
                log.warning("%s is being written again", self.path)
            self._is_failing = False
        self._began_at, self.free_bytes = None, min(map(_free_bytes, self._watched))
        if self.free_bytes < LEAST_FREE_BYTES and not self.is_full:
            log.warning("a disk is full: %.1f MB is free", self.free_bytes / 1e6)
        self.is_full = is_out_of_space or self.free_bytes < LEAST_FREE_BYTES
        return is_settled

    def _connected(self) -> sqlite3.Connection:
        if self._connection and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            log.warning("%s has been moved or deleted; starting it anew", self.path)
            self._connection.close()
            self._connection = None
        if self._connection is None:
            connection = schema.open_for_writing(self.path)
            self._connection, self._inode = connection, self.path.stat().st_ino
        return self._connection

    def _commit(self, connection: sqlite3.Connection) -> None:
        with self._lock:
            batch, is_urgent, self._is_urgent = self._waiting.copy(), self._is_urgent, False
        if not batch:
            return
        # Either survives a kill. The first survives a power failure too, but wears the disk.
        is_durable = is_urgent or self._is_failing
        connection.execute(f"PRAGMA synchronous = {'FULL' if is_durable else 'NORMAL'}")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            write_rows(connection, batch.values())
        with self._lock:
            for key, row in batch.items():
                if self._waiting[key] is row:
                    del self._waiting[key]

    def _read_labels(self, connection: sqlite3.Connection) -> None:
        """The data version changes when another connection commits."""
        (version,) = connection.execute("PRAGMA data_version").fetchone()
        if version != self._data_version:
            self._data_version = version
            self.labelled = connection.execute(
                f"SELECT * FROM emitters WHERE {LABELLED}"
            ).fetchall()


def _lock(path: Path) -> Any:
    """Two writers would hand out the same ids. SQLite's own locks last only for a transaction."""
    with naming(path):
        file = open(f"{path.resolve()}-lock", "wb")  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(f"{path}: another capastream is writing it; give each its own") from None
    return file


def _free_bytes(path: Path) -> int:
    """Of the disk that it is on, or will be."""
    nearest = next(each for each in (path, *path.absolute().parents) if os.path.exists(each))
    try:
        return shutil.disk_usage(nearest).free
    except OSError:
        return 0
