"""SigMF recordings: a pair of files, an archive, or a collection with a file for each channel.

The `sigmf` package gives the datatypes. Samples are mapped here, since its own reader refuses a
recording that was cut off.
"""

import hashlib
import logging
import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from sigmf.sigmffile import dtype_info

from capastream.arrays.array import Array
from capastream.arrays.spec import ArraySpec
from capastream.arrays.textfile import convert, decode_text
from capastream.errors import InputError
from capastream.io.containers import Container, map_bytes
from capastream.io.recording import Capture, Recording

log = logging.getLogger(__name__)

VERSION = 1
META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_MAX_META_BYTES = 256 << 20
_OURS = {"version", "array", "time_ns", "rate", "flags"}
T = TypeVar("T")
Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
Fetch = Callable[[str], np.ndarray]


def _key(name: str) -> str:
    return f"{'capastream' if name in _OURS else 'core'}:{name}"


class _Global(msgspec.Struct, rename=_key):
    datatype: str
    num_channels: Annotated[int, msgspec.Meta(ge=1)] = 1
    sample_rate: float | None = None
    offset: Count = 0
    dataset: str | None = None
    trailing_bytes: Count = 0
    sha512: str | None = None
    version: int = VERSION
    array: ArraySpec | None = None


class _Capture(msgspec.Struct, rename=_key):
    sample_start: Count = 0
    global_index: Count | None = None
    header_bytes: Count = 0
    frequency: float | None = None
    datetime: str | None = None
    time_ns: int | None = None
    rate: float | None = None
    flags: list[str] = []


class _Meta(msgspec.Struct):
    info: _Global = msgspec.field(name="global")
    captures: list[_Capture] = []


@dataclass
class _Stream:
    meta: _Meta
    parts: np.ndarray
    """(snapshots, 2 × channels), as stored."""

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = self.parts[start:stop]
        with np.errstate(over="ignore"):
            if parts.dtype.kind != "f":
                half = 2.0 ** (8 * parts.itemsize - 1)
                parts = (parts - (half - 0.5 if parts.dtype.kind == "u" else 0.0)) / half
            return np.require(parts, np.float32, ["C", "A"]).view(np.complex64)


def open_sigmf(path: Path, array: Array | None, checksum: bool) -> Recording:
    if path.suffix in (META, DATA, COLLECTION):
        names = [path.with_suffix(META).name if path.suffix == DATA else path.name]
        fetch: Fetch = lambda name: map_bytes(path.parent / name)  # noqa: E731
    else:
        container = Container(path)
        fetch, names = (
            container.map,
            [name for name in container.names if name.endswith(COLLECTION)],
        )
        names = names or [name for name in container.names if name.endswith(META)]
        if len(names) != 1:
            raise InputError(f"holds {len(names)} recordings; unpack it and name the one to read")
    if names[0].endswith(COLLECTION):
        names = _members(names[0], fetch)
    return _join([_open_stream(name, fetch, checksum) for name in names], array, path)


def _parse(data: np.ndarray, kind: type[T]) -> T:
    if len(data) > _MAX_META_BYTES:
        raise InputError("the metadata is too large to be SigMF")
    try:
        return convert(msgspec.json.decode(decode_text(data.tobytes())), kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(
            f"the metadata is truncated or not JSON ({error}); save it again"
        ) from None


def _members(name: str, fetch: Fetch) -> list[str]:
    listed: Any = _parse(fetch(name), dict).get("collection", {})
    try:
        stems = [
            each["name"] if isinstance(each, dict) else each[0] for each in listed["core:streams"]
        ]
        names = [
            posixpath.join(posixpath.dirname(name), stem.removesuffix(META) + META)
            for stem in stems
        ]
    except (TypeError, KeyError, IndexError, AttributeError):
        names = []
    if not names:
        raise InputError(
            "the collection lists no `core:streams`; name one recording for each channel"
        )
    return names


def _open_stream(name: str, fetch: Fetch, checksum: bool) -> _Stream:
    meta = _parse(fetch(name), _Meta)
    info = meta.info
    if info.version != VERSION:
        raise InputError(f"recording version {info.version} needs a later capastream")
    if not re.fullmatch(r"c(f32|f64|[iu]32|[iu]16)_[lb]e|c[iu]8(_[lb]e)?", info.datatype):
        raise InputError(f"the datatype {info.datatype!r} is not a complex one, such as cf32_le")
    if any(capture.header_bytes for capture in meta.captures[1:]):
        raise InputError("headers between captures are not supported; convert it to plain SigMF")
    beside = info.dataset and posixpath.join(
        posixpath.dirname(name), posixpath.basename(info.dataset)
    )
    data = fetch(beside or name.removesuffix(META) + DATA)
    if checksum and hashlib.sha512(data.data).hexdigest() != (info.sha512 or "").lower():
        raise InputError("the data does not match core:sha512, or there is none; copy it again")
    data = data[sum(c.header_bytes for c in meta.captures) : len(data) - info.trailing_bytes]
    part = np.dtype(dtype_info(info.datatype)["component_dtype"])
    rows, spare = divmod(len(data), 2 * part.itemsize * info.num_channels)
    if spare:
        log.warning(
            "%s is truncated: reading its %d whole snapshots", name.removesuffix(META), rows
        )
    if not rows:
        raise InputError(
            f"holds no whole snapshot of {info.num_channels} channels; record it again"
        )
    return _Stream(meta, data[: len(data) - spare].view(part).reshape(rows, -1))


def _join(streams: list[_Stream], array: Array | None, path: Path) -> Recording:
    meta, lengths = streams[0].meta, [len(stream.parts) for stream in streams]
    if array is None and meta.info.array is None:
        raise InputError("does not describe its array; give one with --array")
    array = array or (meta.info.array or ArraySpec()).build()
    array.check_channels(sum(stream.meta.info.num_channels for stream in streams))
    if len({stream.meta.info.sample_rate for stream in streams}) > 1:
        raise InputError("its channels differ in sample rate; record them together")
    if min(lengths) < max(lengths):
        log.warning(
            "%s has truncated channels: reading %d of %d snapshots",
            path,
            min(lengths),
            max(lengths),
        )

    def read(start: int, stop: int) -> np.ndarray:
        pieces = [stream.read(start, stop) for stream in streams]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    captures = _captures(meta)
    if captures[-1].row > min(lengths):
        log.warning("%s is truncated: it ends before its last capture", path)
    return Recording(array, min(lengths), read, [c for c in captures if c.row < min(lengths)])


def _captures(meta: _Meta) -> list[Capture]:
    stated = sorted(meta.captures, key=lambda capture: capture.sample_start)
    if not stated or stated[0].sample_start > meta.info.offset:
        stated.insert(0, _Capture())
    captures: list[Capture] = []
    for capture in stated:
        row = max(0, capture.sample_start - meta.info.offset)
        following = captures[-1].index + row - captures[-1].row if captures else meta.info.offset
        time_ns = capture.time_ns
        if time_ns is None and capture.datetime is not None:
            time_ns = _nanoseconds(capture.datetime)
        index = following if capture.global_index is None else capture.global_index
        rate = capture.rate or meta.info.sample_rate
        captures.append(Capture(row, index, time_ns, capture.frequency, rate, capture.flags))
    return captures


def _nanoseconds(text: str) -> int:
    """`datetime` alone would keep only microseconds."""
    fraction = re.search(r"\.(\d+)", text, re.ASCII)
    try:
        moment = datetime.fromisoformat(text.replace(fraction[0], "") if fraction else text)
    except ValueError:
        raise InputError(f"core:datetime {text!r:.50} is not like 2026-01-31T12:00:00.5Z") from None
    seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return seconds * 10**9 + int((fraction[1] if fraction else "").ljust(9, "0")[:9])
