"""Groups tracks into emitters: those that recur in direction and frequency, or hop in frequency."""

import json
import math
import sqlite3
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Self

from capastream.dsp.common.results import Direction
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.station.database.ids import Ids
from capastream.station.database.rows import EmitterRow, as_text
from capastream.station.history.summary import TrackSummary
from capastream.station.sectors import turn_deg

MOST_UNLABELLED = 4096
"""Beyond these, the one that has been silent longest is forgotten, and would get a new id."""
# The χ² quantile with two degrees of freedom.
_GATE_VARIANCES = 2 * critical_value(1, SIGNIFICANCE)
# However imprecise a track is, it must not pass for a known emitter from further off than this.
_WIDEST_GATE_DEG = 10.0
_HOP_SECONDS = 1.0
_MOST_CHANNELS = 256
# A channel with no width of its own matches within this share of its frequency.
_TUNING_TOLERANCE = 1e-6
_DIRECTION_FIELDS = (
    *("azimuth_deg", "elevation_deg", "bearing_deg", "azimuth_std_deg", "elevation_std_deg"),
    "pilot",
)


@dataclass(eq=False)
class Emitter:
    id: int
    first_time: float
    last_time: float
    direction: Direction
    tracks: int = 0
    channels: list[tuple[float, float]] = field(default_factory=list)
    """Each one's frequency and bandwidth."""
    name: str | None = None
    is_ignored: bool = False

    @classmethod
    def stored(cls, row: sqlite3.Row) -> Self:
        direction = Direction(**{name: row[name] for name in _DIRECTION_FIELDS})
        channels = list(map(tuple, json.loads(row["channels"])))
        return cls(
            row["id"], row["first_time"], row["last_time"], direction, row["tracks"], channels
        )

    def row(self) -> EmitterRow:
        return EmitterRow(
            id=self.id,
            first_time=self.first_time,
            last_time=self.last_time,
            tracks=self.tracks,
            channels=as_text(self.channels),
            **{name: getattr(self.direction, name) for name in _DIRECTION_FIELDS},
        )


class EmitterCatalogue:
    def __init__(self, ids: Ids, tolerance_deg: float, stored: Iterable[sqlite3.Row]) -> None:
        self._ids, self._tolerance_deg = ids, tolerance_deg
        self._emitters = {row["id"]: Emitter.stored(row) for row in stored}
        self._labelled: set[int] = set()

    def __getitem__(self, number: int) -> Emitter:
        return self._emitters[number]

    def set_labels(self, rows: Iterable[sqlite3.Row]) -> None:
        for number in self._labelled:
            self[number].name, self[number].is_ignored = None, False
        self._labelled = set()
        for row in rows:
            emitter = self._emitters.setdefault(row["id"], Emitter.stored(row))
            emitter.name, emitter.is_ignored = row["name"], bool(row["ignored"])
            self._labelled.add(emitter.id)

    def assign(self, new: TrackSummary, others: Collection[TrackSummary], can_wait: bool) -> None:
        """Leaves its `emitter` None while it is not yet known whether another track has stopped."""
        # Windows overlap, so a track that has stopped is still detected for up to a window.
        running = [each for each in others if each.is_detected and each is not new]
        channel = _channel_of(new)
        # The tracker has resolved these from it.
        taken = {each.emitter for each in running if _is_same_channel(_channel_of(each), channel)}
        nearby = [each for each in self._nearby(new.latest) if each.id not in taken]
        found = next(
            (e for e in nearby if any(_is_same_channel(c, channel) for c in e.channels)), None
        )
        if found is None and new.latest.frequency_hz is not None:
            found = next((each for each in nearby if _hops(each, new)), None)
            if found and can_wait and any(each.emitter == found.id for each in running):
                return
        if found is None:
            found = Emitter(self._ids.take("emitter"), new.first_time, new.last_time, new.latest)
            self._emitters[found.id] = found
        new.emitter, found.tracks = found.id, found.tracks + 1
        self.refresh(new)
        self._forget_oldest({each.emitter for each in others})

    def refresh(self, summary: TrackSummary) -> Emitter:
        """Bring its emitter up to date with a track."""
        assert summary.emitter is not None
        emitter, latest, channel = self[summary.emitter], summary.latest, _channel_of(summary)
        emitter.last_time = max(emitter.last_time, summary.last_time)
        is_more_precise = (latest.azimuth_std_deg or 0) <= (emitter.direction.azimuth_std_deg or 0)
        # Half the gate leaves room for the next track of an emitter that moves.
        if is_more_precise or self._distance(emitter.direction, latest) > 0.5:
            emitter.direction = latest
        if not any(_is_same_channel(known, channel) for known in emitter.channels):
            emitter.channels = [*emitter.channels, channel][-_MOST_CHANNELS:]
        return emitter

    def _nearby(self, direction: Direction) -> list[Emitter]:
        """Those within the gate, nearest first."""
        found = [
            (distance, each.id, each)
            for each in self._emitters.values()
            if (distance := self._distance(each.direction, direction)) <= 1
        ]
        return [each for _, _, each in sorted(found)]

    def _distance(self, known: Direction, seen: Direction) -> float:
        """In units of the gate, which holds the tolerance and both directions' errors."""
        if known.bearing_deg is None or seen.bearing_deg is None:
            turn = turn_deg(known.azimuth_deg or 0, seen.azimuth_deg or 0)
        else:
            turn = turn_deg(known.bearing_deg, seen.bearing_deg)
        level = math.cos(math.radians(seen.elevation_deg or 0))
        widest = max(_WIDEST_GATE_DEG, self._tolerance_deg)
        if abs(turn) * level > widest or known.pilot != seen.pilot:
            return math.inf
        across = math.hypot(known.azimuth_std_deg or 0, seen.azimuth_std_deg or 0) * level
        upwards = math.hypot(known.elevation_std_deg or 0, seen.elevation_std_deg or 0)
        rise = (seen.elevation_deg or 0) - (known.elevation_deg or 0)
        # Near the horizon of a flat array, the tolerance is an error in the elevation's cosine.
        flat = math.degrees(math.acos(max(0, level - math.radians(self._tolerance_deg))))
        slack = max(self._tolerance_deg, flat - abs(seen.elevation_deg or 0))
        return math.sqrt(
            (turn * level) ** 2 / (self._tolerance_deg**2 + _GATE_VARIANCES * across**2)
            + rise**2 / (slack**2 + _GATE_VARIANCES * upwards**2)
        )

    def _forget_oldest(self, in_use: Collection[int | None]) -> None:
        if len(self._emitters) - len(self._labelled) > MOST_UNLABELLED:
            kept = {*self._labelled, *in_use}
            idle = [each for each in self._emitters.values() if each.id not in kept]
            del self._emitters[min(idle, key=lambda each: each.last_time).id]


def _channel_of(summary: TrackSummary) -> tuple[float, float]:
    return round(summary.frequency_hz), round(summary.latest.bandwidth_hz or 0)


def _is_same_channel(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Whether the centre of one lies within the other."""
    reach = max(first[1] / 2, second[1] / 2, _TUNING_TOLERANCE * first[0], 1)
    return abs(first[0] - second[0]) <= reach


def _hops(emitter: Emitter, new: TrackSummary) -> bool:
    """Whether it stopped as the new track began. Each time may be off by half a window."""
    pause = new.first_time - emitter.last_time
    return -new.window <= pause <= max(_HOP_SECONDS, new.window)
