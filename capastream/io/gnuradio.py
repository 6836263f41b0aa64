"""The messages of GNU Radio's ZeroMQ stream blocks."""

import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capastream.errors import InputError
from capastream.io.datatypes import Datatype
from capastream.io.pmt import PmtReader, Unsigned, serialize
from capastream.io.recording import LATEST_SECONDS
from capastream.runtime.tags import MAX_TAG_BYTES, Tag, by_index

_COMPLEX = Datatype(np.dtype("<f4"))
_HEADER = "<HBQQ"
_MAGIC, _VERSION = 0x5FF0, 1
_SIGNATURE = struct.pack("<HB", _MAGIC, _VERSION)
RADIO_KEYS = ("rx_time", "rx_rate", "rx_freq")
"""The tags that describe the stream. Here `rx_time` is in whole nanoseconds."""


@dataclass(frozen=True)
class Items:
    samples: np.ndarray
    index: int | None
    """Only a message with a tag header has one."""
    tags: list[Tag]
    lost_tags: int = 0
    """Those that were too large to keep."""


class _Read(NamedTuple):
    offset: int
    key: Any
    value: Any
    size: int


class VectorLengthError(InputError):
    """A message holds whole samples, but not whole snapshots."""


def parse_items(payload: Any, channels: int, datatype: Datatype = _COMPLEX) -> Items:
    """Read one message, with or without a tag header."""
    data, index, found = memoryview(payload).cast("B"), None, list[_Read]()
    size = datatype.size * channels
    if bytes(data[: len(_SIGNATURE)]) == _SIGNATURE:
        reader = PmtReader(data)
        try:
            index, found = _read_tags(reader)
            data = data[reader.position :]
        except InputError:
            # Once in millions of messages, plain samples begin with the signature.
            if len(data) % size:
                raise
    if not len(data) or len(data) % size:
        wanted = datatype.part.name, datatype.parts * channels
        wanted = ("complex", channels) if datatype == _COMPLEX else wanted
        whole_samples = len(data) and not len(data) % datatype.size
        raise (VectorLengthError if whole_samples else InputError)(
            f"{len(data)} bytes are not whole vectors of {channels} "
            f"{'real' if datatype.real else 'complex'} samples; "
            "set the sink's type to {} and its vector length to {}".format(*wanted)
        )
    samples = datatype.samples(np.frombuffer(data, datatype.part)).reshape(-1, channels)
    tags, room, lost = list[Tag](), MAX_TAG_BYTES, 0
    for offset, key, value, tag_bytes in found:
        assert index is not None
        place = min(max(offset, index), index + len(samples) - 1)
        if str(key) in RADIO_KEYS:
            if (stated := _radio_value(key, value)) is not None:
                tags.append(Tag(place, key, stated))
        elif tag_bytes <= room:
            tags.append(Tag(place, str(key), value))
            room -= tag_bytes
        else:
            lost += 1
    return Items(samples, index, sorted(tags, key=by_index), lost)


def _read_tags(reader: PmtReader) -> tuple[int, list[_Read]]:
    _, _, index, count = reader.unpack(_HEADER)
    if index > 1 << 61:
        raise InputError(f"the item index {index} is out of range")
    tags = []
    for _ in range(count):
        began = reader.position
        (offset,), key, value, _ = reader.unpack("<Q"), reader.read(), reader.read(), reader.read()
        tags.append(_Read(offset, key, value, reader.position - began))
    return index, tags


def _radio_value(key: str, value: Any) -> float | None:
    if key != "rx_time":
        return float(value) if _is_number(value, 1e13) and value > 1e-6 else None
    if not isinstance(value, tuple | list) or len(value) != 2:
        return None
    if not (
        all(_is_number(part, LATEST_SECONDS) for part in value) and sum(value) < LATEST_SECONDS
    ):
        raise InputError(f"rx_time {value!r:.60} is no time in seconds since 1970")
    return int(round(value[0] * 10**9) + round(value[1] * 1e9))


def _is_number(value: object, limit: float) -> bool:
    return isinstance(value, int | float) and 0 <= value < limit


def fits_in_pmt(tag: Tag) -> bool:
    """A PMT's text is limited to 64 kB."""
    try:
        serialize([tag.key, tag.value])
    except (struct.error, OverflowError):
        return False
    return True


def pack_items(items: Items) -> bytes:
    parts = []
    if items.index is not None:
        parts.append(struct.pack(_HEADER, _MAGIC, _VERSION, items.index, len(items.tags)))
        for tag in items.tags:
            value = tag.value
            if tag.key == "rx_time":
                value = Unsigned(max(0, value) // 10**9), value % 10**9 / 1e9
            parts += [
                struct.pack("<Q", tag.index),
                *map(serialize, (tag.key, value, "capastream")),
            ]
    stored = "<c8" if np.iscomplexobj(items.samples) else "<f4"
    return b"".join([*parts, np.ascontiguousarray(items.samples, stored).tobytes()])
