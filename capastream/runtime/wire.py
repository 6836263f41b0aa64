"""The wire format: one JSON header frame, then one raw frame for each array."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, Self, TypeVar

import msgspec
import numpy as np

from capastream.errors import InputError
from capastream.runtime.nonfinite import Place, restored, with_places

VERSION = 1
MAX_HEADER_BYTES = 16 << 20
STALLED, RESUMED = "stalled", "resumed"
_DTYPES = {
    name: np.dtype(name).newbyteorder("<")
    for name in ("complex64", "complex128", "float32", "float64", "int64")
}
_NAMES = {kind: name for name, dtype in _DTYPES.items() for kind in (dtype, dtype.newbyteorder())}


class Message(msgspec.Struct, frozen=True, kw_only=True, tag_field="type"):
    """What travels along an edge. Subclass it, with `frozen=True`, for a type of your own.

    Fields are JSON values, structs or NumPy arrays. Arrays are sent without a copy, so leave one
    unchanged once it is in a message. Several inputs are put in order by a field `time_ns`, and
    aligned by the fields `start` and `stop`, or `index`.

    Attributes
    ----------
    origin : str
        After a `Merge`, the input that it came by.
    version : int
        Of the wire format.
    """

    version: int = VERSION
    origin: str = ""

    @property
    def _moment_ns(self) -> int | None:
        """Where it belongs among merged streams."""
        return getattr(self, "time_ns", None)

    @property
    def _span(self) -> tuple[int, int] | None:
        """The indices of its first sample and of the one after its last, if it has any."""
        start, stop = getattr(self, "start", None), getattr(self, "stop", None)
        if isinstance(start, int) and isinstance(stop, int):
            return start, stop
        index = getattr(self, "index", None)
        return (index, index + self.items) if isinstance(index, int) else None

    @property
    def _rate(self) -> float | None:
        """How many of those indices make a second."""
        return getattr(getattr(self, "stream", None), "rate", None)

    def _part(self, start: int, stop: int) -> Self:
        """What it has between these indices. Most messages cannot be divided."""
        return self

    def _marked(self, key: str, value: Any) -> Self | None:
        """A copy with a tag on what is new in it, or None if it cannot carry one."""
        return None

    @property
    def items(self) -> int:
        """How much this message adds to a block's item and drop counts."""
        return 1


class End(Message, frozen=True, tag="end"):
    """Nothing follows."""


class Notice(Message, frozen=True, tag="capastream.notice"):
    """News of a stream that belongs to no sample. Any block may yield one.

    It keeps its place among the messages, and reaches `noticed` in every later block of the graph.

    Parameters
    ----------
    key : str
        A live source sends "stalled" each second while it is silent, and "resumed" after an outage
        that its counter and clock do not show. Other keys are free to use.
    value : optional
        Any JSON value. For those two, the seconds.
    """

    key: str
    value: Any = None

    @property
    def items(self) -> int:
        return 0


class WireError(InputError):
    """The frames are not a valid message."""


class _Preamble(msgspec.Struct):
    version: int
    type: str
    nonfinite: list[Place] = []


class _ArrayHeader(msgspec.Struct):
    dtype: str
    shape: list[int]
    frame: int


MessageT = TypeVar("MessageT", bound=Message)


def encode(message: Message) -> list[Any]:
    """Return the frames of `message`. Contiguous arrays are not copied."""
    frames: list[Any] = [b""]

    def describe(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype not in _NAMES:
            kind = getattr(value, "dtype", type(value).__name__)
            raise TypeError(f"a message cannot carry {kind}; use one of {', '.join(_DTYPES)}")
        name = _NAMES[value.dtype]
        frames.append(np.ascontiguousarray(value, _DTYPES[name]))
        return _ArrayHeader(name, list(value.shape), len(frames) - 1)

    frames[0] = with_places(msgspec.json.encode(message, enc_hook=describe), message)
    return frames


def decode(frames: Sequence[Any], *kinds: type[MessageT]) -> MessageT | End | Notice:
    """Rebuild a message of one of the `kinds`. Its arrays are read-only views of `frames`."""

    def attach(_: type, header: object) -> object:
        return _view(msgspec.convert(header, _ArrayHeader), frames)

    if len(frames[0]) > MAX_HEADER_BYTES:
        raise WireError(f"the header is longer than {MAX_HEADER_BYTES} bytes")
    header, expected = bytes(frames[0]), kinds[0]
    try:
        # Most headers are our own, and one that lists many nodes is too long to read twice.
        if header.startswith(_opening(expected)) and b"nonfinite" not in header:
            message = msgspec.json.decode(header, type=expected, dec_hook=attach)
            if message.version == VERSION:
                return message
        preamble = msgspec.json.decode(header, type=_Preamble)
        if preamble.version != VERSION:
            raise WireError(f"wire version {preamble.version}, but this release reads {VERSION}")
        if preamble.type == "end":
            return End()
        by_tag: dict[object, Any] = {_tag(kind): kind for kind in reversed([*kinds, Notice])}
        if preamble.type not in by_tag:
            wanted = " or ".join(repr(_tag(kind)) for kind in kinds)
            raise WireError(f"a {preamble.type!r:.40} message where {wanted} belongs")
        expected = by_tag[preamble.type]
        if preamble.nonfinite:
            fields = restored(header, preamble.nonfinite)
            return msgspec.convert(fields, expected, str_keys=True, dec_hook=attach)
        return msgspec.json.decode(header, type=expected, dec_hook=attach)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise WireError(f"bad header: {error}") from error


@cache
def _tag(kind: type[Message]) -> object:
    return kind.__struct_config__.tag or kind.__name__


@cache
def _opening(kind: type[Message]) -> bytes:
    return b'{"type":%s,"version":%d,' % (msgspec.json.encode(_tag(kind)), VERSION)


def _view(header: _ArrayHeader, frames: Sequence[Any]) -> np.ndarray:
    if header.dtype not in _DTYPES:
        raise WireError(f"dtype {header.dtype!r:.40} is not one of {', '.join(_DTYPES)}")
    if not 0 < header.frame < len(frames):
        raise WireError(f"the header names frame {header.frame}, which was not sent")
    dtype, frame = _DTYPES[header.dtype], frames[header.frame]
    if len(header.shape) > 4 or any(size < 0 for size in header.shape):
        raise WireError(f"{header.shape!r:.40} is not an array shape")
    size = memoryview(frame).nbytes
    if math.prod(header.shape) * dtype.itemsize != size:
        raise WireError(f"{size} bytes do not make a {header.dtype} array of {header.shape}")
    array = np.ndarray(header.shape, dtype, frame)
    if not array.flags.aligned:
        array = array.copy()
    array.setflags(write=False)
    return array
