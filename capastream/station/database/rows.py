"""The rows that a running station writes. A later row with the same key replaces an earlier one."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import Any, ClassVar, Literal

import msgspec

from capastream.station.database.schema import duration_digits

DeliveryState = Literal["pending", "sent", "abandoned"]
# SQLite takes 32,766 parameters.
_STATEMENT_ROWS = 1000


class Row(msgspec.Struct, frozen=True, kw_only=True):
    table: ClassVar[str]
    key_columns: ClassVar[tuple[str, ...]] = ("id",)
    is_essential: ClassVar[bool] = True
    """Whether it is kept when there is no memory for more tracks."""

    @property
    def key(self) -> tuple[Any, ...]:
        return type(self), *(getattr(self, name) for name in self.key_columns)

    def values(self) -> tuple[Any, ...]:
        return msgspec.structs.astuple(self)


class Span(Row, frozen=True, kw_only=True):
    id: int
    first_time: float
    last_time: float
    is_host_time: bool

    def values(self) -> tuple[Any, ...]:
        return *super().values(), duration_digits(self.first_time, self.last_time)


class TrackRow(Span, frozen=True, kw_only=True):
    """The direction and frequency are those of its most precise state. Limits are of its path."""

    table = "tracks"
    is_essential = False
    emitter: int | None
    azimuth_deg: float | None
    elevation_deg: float | None
    bearing_deg: float | None
    azimuth_std_deg: float | None
    bearing_std_deg: float | None
    frequency_hz: float
    bandwidth_hz: float | None
    snr_db: float | None
    azimuth_low: float | None
    azimuth_high: float | None
    bearing_low: float | None
    bearing_high: float | None
    frequency_low: float
    frequency_high: float
    aliases: str | None
    flags: str | None


class PathRow(Row, frozen=True, kw_only=True):
    table = "path"
    key_columns = ("track", "time")
    is_essential = False
    track: int
    time: float
    azimuth_deg: float | None
    elevation_deg: float | None
    bearing_deg: float | None
    frequency_hz: float
    snr_db: float | None


class EmitterRow(Row, frozen=True, kw_only=True):
    """Its name, and whether it is ignored, are the user's to write."""

    table = "emitters"
    is_essential = False
    id: int
    first_time: float
    last_time: float
    tracks: int
    azimuth_deg: float | None
    elevation_deg: float | None
    bearing_deg: float | None
    azimuth_std_deg: float | None
    elevation_std_deg: float | None
    pilot: int | None
    channels: str


class FixRow(Span, frozen=True, kw_only=True):
    table = "fixes"
    is_essential = False
    latitude_deg: float
    longitude_deg: float
    major_m: float
    minor_m: float
    major_bearing_deg: float
    altitude_m: float | None
    frequency_hz: float | None
    stations: str


class FixPathRow(Row, frozen=True, kw_only=True):
    table = "fix_path"
    key_columns = ("fix", "time")
    is_essential = False
    fix: int
    time: float
    latitude_deg: float
    longitude_deg: float
    major_m: float


class EventRow(Span, frozen=True, kw_only=True):
    table = "events"
    kind: Literal["listening", "fault", "setting"]
    name: str
    detail: str


class AlertRow(Row, frozen=True, kw_only=True):
    table = "alerts"
    id: int
    rule: str
    subject: str
    time: float
    last_time: float
    """When its condition last held, from which the rule's quiet time counts."""
    is_host_time: bool
    track: int | None
    emitter: int | None
    text: str


class DeliveryRow(Row, frozen=True, kw_only=True):
    table = "deliveries"
    key_columns = ("alert", "target")
    alert: int
    target: str
    """A fingerprint, since the URL holds credentials."""
    state: DeliveryState
    time: float
    """When it came into that state, by the host's clock."""


class LastIdRow(Row, frozen=True, kw_only=True):
    table = "last_ids"
    key_columns = ("kind",)
    kind: str
    id: int


def write_rows(connection: sqlite3.Connection, rows: Iterable[Row]) -> None:
    """Many to a statement, since each waits for the interpreter's lock while the tracker runs."""
    by_kind = defaultdict(list)
    for row in rows:
        by_kind[type(row)].append(row.values())
    for kind, values in by_kind.items():
        for start in range(0, len(values), _STATEMENT_ROWS):
            part = values[start : start + _STATEMENT_ROWS]
            connection.execute(_upsert(kind, len(part)), list(chain.from_iterable(part)))


def _upsert(kind: type[Row], count: int) -> str:
    columns = [*kind.__struct_fields__, *(["duration_digits"] if issubclass(kind, Span) else [])]
    # Retention moves the start of a listening time up to the oldest data that is left.
    fixed = {*kind.key_columns, "first_time"}
    changes = ", ".join(f"{name} = excluded.{name}" for name in columns if name not in fixed)
    values = ", ".join([f"({', '.join('?' * len(columns))})"] * count)
    return (
        f"INSERT INTO {kind.table} ({', '.join(columns)}) VALUES {values}"
        f" ON CONFLICT ({', '.join(kind.key_columns)}) DO UPDATE SET {changes}"
    )


def as_text(value: Any) -> str:
    """JSON, for a column that holds a list or a table."""
    return json.dumps(value, separators=(",", ":"), default=str)
