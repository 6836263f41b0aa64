"""Stream tags, and the queue that carries them through blocks that delay or regroup samples."""

import logging
from bisect import bisect_left, insort
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import force_setattr, replace

from capastream.errors import InputError, check_whole

log = logging.getLogger(__name__)

MAX_TAG_BYTES = 1 << 20
"""Of the tags that wait in one block, as JSON. It keeps a message's header within its limit."""
by_index = attrgetter("index")


class Tag(msgspec.Struct, frozen=True):
    """A key and a value at one sample of a stream.

    Parameters
    ----------
    index : int
        The snapshot's, counted as in the message that has the tag.
    key : str
    value : optional
        Any JSON value. An array becomes a list, and a complex number [real, imaginary].
    """

    index: int
    key: str
    value: Any = None

    def __post_init__(self) -> None:
        check_whole(index=self.index)
        if not (0 <= self.index <= 1 << 62 and isinstance(self.key, str)):
            raise InputError(
                "a tag has a sample index and then a key that is text, "
                f"not {self.index} and {self.key!r:.40}"
            )
        force_setattr(self, "index", int(self.index))
        try:
            force_setattr(self, "value", as_json_value(self.value))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the value of the tag {self.key!r:.40}: {error}") from None


def rescaled(tags: Iterable[Tag], up: int, down: int) -> list[Tag]:
    """After a rate change, each is at the first output that is no earlier than it."""
    return [replace(tag, index=-(-tag.index * up // down)) for tag in tags]


def cuts_within_limit(tags: Iterable[Tag], start: int, stop: int) -> list[int]:
    """Indices from `start` to `stop`, between which these sorted tags fit in one message."""
    cuts, held = [start], 0
    for tag in tags:
        if (held := held + (size := _size(tag))) > MAX_TAG_BYTES and tag.index > cuts[-1]:
            cuts.append(tag.index)
            held = size
    return [*cuts, stop]


def as_json_value(value: Any) -> Any:
    """`value` as it is after a trip through JSON, except that NaN and the infinities stay."""
    return _with_lists(msgspec.to_builtins(value, str_keys=True, enc_hook=_simplified))


def _simplified(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    raise TypeError(f"{type(value).__name__} is not a JSON value")


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(inner) for key, inner in value.items()}
    return list(map(_with_lists, value)) if isinstance(value, list | tuple) else value


class TagQueue:
    """Tags that wait for the output that holds their sample. Each comes out once."""

    def __init__(self, count: Callable[[Any, int], None]) -> None:
        """`count` is the block's, for the tags that there is no room for."""
        self._count, self._bytes, self._index = count, 0, 0
        self._overdue: list[Tag] = []
        self._waiting: list[Tag] = []

    def add(self, tags: Iterable[Tag], index: int) -> None:
        """Those of the message that begins at `index`."""
        if index < self._index:  # After a restart, those that wait go with the next output.
            self._overdue, self._waiting = self._overdue + self._waiting, []
        self._index = index
        for tag in tags:
            # A subclass of a message may have used the field's name for something else.
            if not isinstance(tag, Tag):
                continue
            if self._bytes + (size := _size(tag)) > MAX_TAG_BYTES:
                self._count("lost_tags", 1)
                log.warning("over 1 MB of tags wait for one message, so later ones are discarded")
            else:
                self._bytes += size
                insort(self._waiting, tag, key=by_index)

    def release(self, stop: int) -> list[Tag]:
        """Those before the index `stop`."""
        if not self._bytes:
            return []
        count = bisect_left(self._waiting, stop, key=by_index)
        due, self._overdue = self._overdue + self._waiting[:count], []
        del self._waiting[:count]
        self._bytes -= sum(map(_size, due))
        return due

    def release_onto(self, start: int, stop: int) -> list[Tag]:
        """The same for these samples. A tag whose own sample is missing moves to the first."""
        due = self.release(stop)
        return [tag if start <= tag.index < stop else replace(tag, index=start) for tag in due]


def _size(tag: Tag) -> int:
    return len(msgspec.json.encode(tag))
