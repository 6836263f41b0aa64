"""The messages of GNU Radio's ZeroMQ stream blocks."""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from capastream.errors import InputError
from capastream.io.pmt import PmtReader, Unsigned, serialize

_HEADER = "<HBQQ"
_MAGIC, _VERSION = 0x5FF0, 1
_SIGNATURE = struct.pack("<HB", _MAGIC, _VERSION)


@dataclass(frozen=True)
class Tag:
    offset: int
    key: str
    value: Any
    """`rx_time` is in whole nanoseconds."""


@dataclass(frozen=True)
class Items:
    samples: np.ndarray
    index: int | None
    """Only a message with a tag header has one."""
    tags: list[Tag]


def parse_items(payload: Any, channels: int) -> Items:
    """Read one message, with or without a tag header. Only the `rx_` tags are kept."""
    data, index, tags = memoryview(payload).cast("B"), None, list[Tag]()
    if bytes(data[: len(_SIGNATURE)]) == _SIGNATURE:
        reader = PmtReader(data)
        try:
            index, tags = _read_tags(reader)
            data = data[reader.position :]
        except InputError:
            # Once in millions of messages, plain samples begin with the signature.
            if len(data) % (8 * channels):
                raise
    if not len(data) or len(data) % (8 * channels):
        raise InputError(
            f"{len(data)} bytes are not whole vectors of {channels} complex samples; "
            f"set the sink's type to complex and its vector length to {channels}"
        )
    samples = np.frombuffer(data, "<c8").reshape(-1, channels)
    return Items(np.require(samples, requirements=["A"]), index, tags)


def _read_tags(reader: PmtReader) -> tuple[int, list[Tag]]:
    _, _, index, count = reader.unpack(_HEADER)
    if index > 1 << 61:
        raise InputError(f"the item index {index} is out of range")
    tags = []
    for _ in range(count):
        (offset,), key, value, _ = reader.unpack("<Q"), reader.read(), reader.read(), reader.read()
        if key == "rx_time" and isinstance(value, tuple | list) and len(value) == 2:
            if all(map(_is_plausible, value)):
                tags.append(Tag(offset, key, round(value[0] * 10**9) + round(value[1] * 1e9)))
        elif key in ("rx_rate", "rx_freq") and _is_plausible(value) and value > 1e-6:
            tags.append(Tag(offset, key, float(value)))
    return index, sorted(tags, key=lambda tag: tag.offset)


def _is_plausible(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and 0 <= value < 1e13


def pack_items(items: Items) -> bytes:
    parts = []
    if items.index is not None:
        parts.append(struct.pack(_HEADER, _MAGIC, _VERSION, items.index, len(items.tags)))
        for tag in items.tags:
            value = tag.value
            if tag.key == "rx_time":
                value = Unsigned(max(0, value) // 10**9), value % 10**9 / 1e9
            parts += [
                struct.pack("<Q", tag.offset),
                *map(serialize, (tag.key, value, "capastream")),
            ]
    return b"".join([*parts, np.ascontiguousarray(items.samples, "<c8").tobytes()])
