"""Per-block counts and times, in memory that threads and processes share."""

from dataclasses import dataclass, fields
from multiprocessing.sharedctypes import RawArray, RawValue


@dataclass(frozen=True)
class BlockStats:
    """What one block has done so far. An item is a snapshot, a window or an update."""

    items_in: int
    items_out: int
    dropped: int
    lost: int
    malformed: int
    restarts: int
    input_wait_ns: int
    work_ns: int
    output_wait_ns: int


_SLOTS = {field.name: slot for slot, field in enumerate(fields(BlockStats))}


class Counters:
    """Lock-free, because each count has one writer and a killed one must not block readers."""

    def __init__(self) -> None:
        self._values = RawArray("q", len(_SLOTS))
        self.checkpoint = RawValue("q", -1)
        """One number that a block can leave for its successor, should it be killed."""
        self.refilling = RawValue("b", False)
        """Whether it has discarded its state, and gives no output until it has more input."""

    def add(self, name: str, amount: int = 1) -> None:
        self._values[_SLOTS[name]] += amount

    def read(self) -> BlockStats:
        return BlockStats(*self._values)
