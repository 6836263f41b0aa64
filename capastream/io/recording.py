"""What every kind of recording is opened as."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.station import Position
from capastream.runtime.tags import Tag, by_index

LATEST_SECONDS = 1 << 33
"""The year 2242. Soon after it, nanoseconds no longer fit in 64 bits."""
_YEAR_2001_NS = 978_307_200 * 10**9


def is_date(time_ns: int) -> bool:
    """Smaller times count from a stream's start."""
    return time_ns > _YEAR_2001_NS


@dataclass(frozen=True)
class Capture:
    """An unbroken stretch of a recording, from its `row` on."""

    row: int = 0
    index: int = 0
    time_ns: int | None = None
    frequency: float | None = None
    rate: float | None = None
    flags: list[str] = field(default_factory=list)
    masked: list[int] = field(default_factory=list)
    heading_deg: float | None = None
    position: Position | None = None
    """Of a station that moves. One that `lasts` takes its times from the capture."""
    phase_offset_deg: float = 0.0
    holds_sky: bool = True
    stalled: float = 0.0
    outage: float = 0.0
    """The seconds of the last notices of these that came before it when it was live."""
    tags: list[Tag] = field(default_factory=list)
    """In order, by the stream's index and not by row."""

    def tags_between(self, start: int, stop: int) -> list[Tag]:
        first, last = (bisect_left(self.tags, index, key=by_index) for index in (start, stop))
        return self.tags[first:last]


@dataclass(frozen=True)
class Recording:
    array: Array | None
    channels: int
    length: int
    read: Callable[[int, int], np.ndarray]
    """Rows `start` to `stop`, as (snapshots, channels)."""
    captures: list[Capture] = field(default_factory=lambda: [Capture()])
    full_scale: float | None = None
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What is cut short, which is no fault in a file that is still being written."""
    real: bool = False

    def stretches(self) -> list[tuple[Capture, int]]:
        """Each capture, with the row that it ends before."""
        ends = [capture.row for capture in self.captures[1:]] + [self.length]
        return list(zip(self.captures, ends, strict=False))
