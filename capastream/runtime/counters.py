"""Per-block counts, times and checkpoints, in memory that threads and processes share."""

from dataclasses import dataclass, fields
from multiprocessing.sharedctypes import RawArray, RawValue
from typing import Any

import msgspec
import numpy as np

_CHECKPOINT_BYTES = 4096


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
    lost_tags: int = 0


_SLOTS = {field.name: slot for slot, field in enumerate(fields(BlockStats))}


class Counters:
    """Lock-free, because each count has one writer and a killed one must not block readers."""

    def __init__(self) -> None:
        self._values = RawArray("q", len(_SLOTS))
        self.refilling = RawValue("b", False)
        """Whether it has discarded its state, and gives no output until it has more input."""

    def add(self, name: str, amount: int = 1) -> None:
        self._values[_SLOTS[name]] += amount

    def read(self) -> BlockStats:
        return BlockStats(*self._values)


class Checkpoint:
    """What a block in its own process leaves for a successor."""

    def __init__(self) -> None:
        self._copies = [RawArray("c", _CHECKPOINT_BYTES) for _ in range(2)]
        """Written in turn, so that a kill during one write leaves the other whole."""
        self._newest = RawValue("b", 0)

    def save(self, value: Any) -> bool:
        """False means that `value` is not JSON, or too long."""
        spare = 1 - self._newest.value
        try:
            self._copies[spare].value = msgspec.json.encode(value, enc_hook=_plain_number)
        except (TypeError, ValueError, OverflowError, RecursionError):
            return False
        self._newest.value = spare
        return True

    def load(self, default: Any) -> Any:
        text = self._copies[self._newest.value].value
        return msgspec.json.decode(text) if text else default


def _plain_number(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError
    return value.item()
