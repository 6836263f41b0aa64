"""What every kind of recording is opened as."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from capastream.arrays.array import Array


@dataclass(frozen=True)
class Capture:
    """An unbroken stretch of a recording, from its `row` on."""

    row: int = 0
    index: int = 0
    time_ns: int | None = None
    frequency: float | None = None
    rate: float | None = None
    flags: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Recording:
    array: Array
    length: int
    read: Callable[[int, int], np.ndarray]
    """Rows `start` to `stop`, as complex (snapshots, channels)."""
    captures: list[Capture] = field(default_factory=lambda: [Capture()])
