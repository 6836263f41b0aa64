"""Stations' logs as one stream of updates, in time order."""

import heapq
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec.structs import asdict, replace

from capastream.arrays.station import Station
from capastream.blocks.messages import Stream, Update
from capastream.dsp.common.results import Detection, Direction
from capastream.errors import InputError
from capastream.io.pipes import display_name, is_pipe
from capastream.io.recording import LATEST_SECONDS, is_date
from capastream.io.update_log import LogLine, read_lines, rotation

log = logging.getLogger(__name__)

# A clock that goes back by more than this has started again: one from zero, or one with a date.
_RESTART_NS, _RESET_NS = 10**9, 60 * 10**9
_UNDESCRIBED = Stream()
# Some programs write every number with a point.
_Index = Annotated[float, msgspec.Meta(ge=0, le=1 << 62)]


class _Direction(Direction, frozen=True, kw_only=True):
    azimuth_deg: float | None = None
    state: str = ""


class _Named(LogLine, kw_only=True):
    time: Annotated[float, msgspec.Meta(gt=-LATEST_SECONDS, lt=LATEST_SECONDS)]
    origin: str = ""
    station: Station | None = None

    @property
    def name(self) -> str:
        return (self.station and self.station.name) or self.origin


class _Line(_Named, kw_only=True):
    start: _Index = 0
    stop: _Index = 0
    flags: list[str] = []
    detections: list[_Direction] = []
    tracks: list[_Direction] = []

    def update(self, name: str, time_ns: int) -> Update:
        # Tracks repeat the detections, so they serve only in a log that keeps none.
        found = self.detections or [each for each in self.tracks if each.state == "confirmed"]
        fields = [{k: v for k, v in asdict(each).items() if k != "state"} for each in found]
        return Update(
            stream=_UNDESCRIBED,
            origin=name,
            station=self.station and replace(self.station, name=None),
            time_ns=time_ns,
            start=int(self.start),
            stop=int(max(self.start, self.stop)),
            flags=self.flags,
            detections=[Detection(**each) for each in fields],
        )


@dataclass
class _Part:
    """One station's lines in one file."""

    path: Path
    name: str
    label: str
    station: Station | None
    first: int
    last: int
    shift: int = 0


def merged_logs(paths: list[Path]) -> Iterator[Update]:
    rotated = {part for path in paths for part in rotation(path)[:-1]}
    paths = [path for path in dict.fromkeys(paths) if path not in rotated]
    parts = [part for path in paths if not is_pipe(path) for part in _parts(path)]
    _tell_apart(parts)
    _share_a_clock(parts)
    streams = [
        *(_updates(part.path, part) for part in parts),
        *map(_updates, filter(is_pipe, paths)),
    ]
    return heapq.merge(*streams, key=lambda update: update.time_ns)


def _parts(path: Path) -> list[_Part]:
    parts: dict[str, _Part] = {}
    for line in read_lines(path, _Named, quiet=True):
        moment, name = round(line.time * 1e9), line.name
        part = parts.setdefault(
            name, _Part(path, name, name or path.stem, line.station, moment, moment)
        )
        part.last = max(part.last, moment)
    if not parts:
        raise InputError(f"{path}: holds no updates; give a `track --log` or its --json output")
    return list(parts.values())


def _tell_apart(parts: list[_Part]) -> None:
    """One name at two places at once is two stations."""
    for number, part in enumerate(parts):
        if any(
            other.label == part.label
            and other.station != part.station
            and max(other.first, part.first) <= min(other.last, part.last)
            for other in parts[:number]
        ):
            part.label += f" ({number + 1})"
            log.warning("two stations have one name; %s is called %s", part.path, part.label)


def _share_a_clock(parts: list[_Part]) -> None:
    dated = [part for part in parts if is_date(part.first)]
    for part in parts if dated else ():
        if not is_date(part.first):
            part.shift = min(other.first for other in dated) - part.first
            log.warning("%s has no dates, so it is taken to begin with the others", part.path)
    for part in parts:
        gaps = [
            max(
                other.first + other.shift - part.last - part.shift,
                part.first + part.shift - other.last - other.shift,
            )
            for other in parts
            if other.label != part.label
        ]
        if gaps and min(gaps) > 5e9:
            log.warning(
                "%s is %.0f s apart from every other station; if that is right, `memory=` must be "
                "twice as long for their bearings to cross",
                part.label,
                min(gaps) / 1e9,
            )


def _updates(path: Path, part: _Part | None = None) -> Iterator[Update]:
    shift, last = part.shift if part else 0, None
    for line in read_lines(path, _Line):
        if part is not None and line.name != part.name:
            continue
        label, moment = (
            part.label if part else line.name or display_name(path),
            round(line.time * 1e9),
        )
        if last is not None and last - moment - shift > (
            _RESET_NS if is_date(moment) else _RESTART_NS
        ):
            log.warning("the clock of %s goes back; its log is taken to run on", label)
            shift = last - moment + 1
        last = moment + shift
        yield line.update(label, last)
