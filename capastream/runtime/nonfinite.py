"""Carries NaN and the infinities through a JSON header, which can only write them as null.

A header that has any lists their places in its `nonfinite` field. Raw JSON is listed too, since
the receiver has to take the header apart and must put that back as it was.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
import numpy as np

Place = tuple[list[str | int], Literal["nan", "inf", "-inf", "raw"]]

# A MessagePack double whose exponent is all ones.
_NONFINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")
_RAW = "\0raw"


def with_places(header: bytes, message: object) -> bytes:
    """`header` is `message` as JSON."""
    try:
        # Far quicker than a walk through the message, which few of them need.
        if not _NONFINITE.search(msgspec.msgpack.encode(message, enc_hook=_simplify)):
            return header
    except OverflowError:
        pass
    tree = msgspec.to_builtins(message, str_keys=True, enc_hook=_simplify)
    places = list(_find(tree, []))
    if all(kind == "raw" for _, kind in places):
        return header
    return b'%s,"nonfinite":%s}' % (header[:-1], msgspec.json.encode(places))


def _simplify(value: object) -> object:
    if isinstance(value, msgspec.Raw):
        return _RAW
    return value.item() if isinstance(value, np.generic) else None


def _find(value: Any, path: list[str | int]) -> Iterator[Any]:
    if isinstance(value, float) and not math.isfinite(value):
        yield path, repr(value)
    elif value is _RAW:
        yield path, "raw"
    elif isinstance(value, dict | list | tuple):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _find(inner, [*path, key])


def restored(header: bytes, places: list[Place]) -> dict[str, Any]:
    """The header's fields, with each number back in its place."""
    tree = msgspec.json.decode(header)
    del tree["nonfinite"]
    for path, kind in places:
        try:
            holder = tree
            for key in path[:-1]:
                holder = holder[key]
            value = holder[path[-1]]
            holder[path[-1]] = (
                msgspec.Raw(msgspec.json.encode(value)) if kind == "raw" else float(kind)
            )
        except (LookupError, TypeError):
            raise msgspec.DecodeError(f"`nonfinite` names no field at {path!r:.60}") from None
    return tree
