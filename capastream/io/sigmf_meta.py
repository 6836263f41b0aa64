"""The parts of SigMF's metadata that matter here: `core`, `spatial` and our own extension."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from capastream.arrays.spec import ArraySpec
from capastream.errors import InputError
from capastream.io.spans import Span
from capastream.textfile import convert, decode_text

VERSION = 1
META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_MAX_BYTES = 256 << 20
_NAMESPACES = {
    **dict.fromkeys(["version", "array", "full_scale", "time_ns", "rate"], "capastream"),
    **dict.fromkeys(["flags", "masked", "stalled", "outage", "position", "label"], "capastream"),
    **dict.fromkeys(["num_elements", "channel_index", "element_geometry"], "spatial"),
    **dict.fromkeys(["aperture_azimuth", "aperture_bearing", "aperture_rotation"], "spatial"),
    **dict.fromkeys(["phase_offset", "calibration"], "spatial"),
}
# Those we read, and those whose fields only describe, so that the samples mean the same without.
_UNDERSTOOD = {"core", "capastream", "spatial", "antenna", "signal", "traceability"}
T = TypeVar("T")
Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
Seconds = Annotated[float, msgspec.Meta(ge=0)]


def _key(name: str) -> str:
    return f"{_NAMESPACES.get(name, 'core')}:{name}"


class Element(msgspec.Struct):
    point: tuple[float, float, float] | None = None


class Bearing(msgspec.Struct):
    azimuth: float | None = None
    elevation: float = 0.0


class Label(msgspec.Struct, kw_only=True, omit_defaults=True):
    """Of a recording in a folder that we manage: a triggered capture, or a waveform."""

    kind: str
    name: str
    has_audio: bool = False
    time: float | None = None
    """Of its trigger, in Unix seconds."""
    reason: str = ""
    tracks: list[dict[str, Any]] = []
    """The direction and frequency of each signal that triggered it."""
    options: dict[str, Any] = {}
    """Those of `track` that it was being processed with."""


class Global(msgspec.Struct, rename=_key):
    datatype: str
    num_channels: Annotated[int, msgspec.Meta(ge=1)] = 1
    sample_rate: float | None = None
    offset: Count = 0
    dataset: str | None = None
    metadata_only: bool = False
    trailing_bytes: Count = 0
    sha512: str | None = None
    extensions: Any = None
    version: int = VERSION
    array: ArraySpec | None = None
    full_scale: float | None = None
    num_elements: int | None = None
    channel_index: Count | None = None
    element_geometry: list[Element] | None = None
    geolocation: Any = None
    label: Label | None = None


class CaptureEntry(msgspec.Struct, rename=_key):
    sample_start: Count = 0
    global_index: Count | None = None
    header_bytes: Count = 0
    frequency: float | None = None
    datetime: str | None = None
    time_ns: int | None = None
    rate: float | None = None
    flags: list[str] = []
    masked: list[int] = []
    stalled: Seconds = 0.0
    outage: Seconds = 0.0
    element_geometry: list[Element] | None = None
    aperture_azimuth: float | None = None
    aperture_bearing: Bearing | None = None
    aperture_rotation: float = 0.0
    phase_offset: float = 0.0
    calibration: Any = None
    geolocation: Any = None
    position: dict[str, Any] | None = None


class Meta(msgspec.Struct):
    info: Global = msgspec.field(name="global")
    captures: list[CaptureEntry] = []
    annotations: Any = None
    """Checked one by one, since a faulty one must not keep the samples from being read."""


class Collection(msgspec.Struct, rename=_key):
    streams: list[Any] = []
    extensions: Any = None
    element_geometry: list[Element] | None = None


class CollectionFile(msgspec.Struct):
    collection: Collection = msgspec.field(default_factory=Collection)


def sigmf_paths(path: Path) -> tuple[Path, Path]:
    """The metadata and the data of the recording that `path` names."""
    stem = path.stem if path.suffix.lower() in (META, DATA, ".sigmf") else path.name
    return path.with_name(stem + META), path.with_name(stem + DATA)


def parse(span: Span, kind: type[T]) -> T:
    if span.size > _MAX_BYTES:
        raise InputError("the metadata is too large to be SigMF")
    try:
        return convert(msgspec.json.decode(decode_text(span.read())), kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(
            f"the metadata is truncated or not JSON ({error}); save it again"
        ) from None


def check_extensions(extensions: Any) -> None:
    for each in extensions if isinstance(extensions, list) else ():
        required = isinstance(each, dict) and each.get("optional") is False
        if required and (name := str(each.get("name"))) not in _UNDERSTOOD:
            raise InputError(
                f"it requires the SigMF extension {name!r:.40}, which capastream does not know; "
                "if the samples mean the same without it, mark it optional in core:extensions"
            )


def nanoseconds(text: str) -> int:
    """`datetime` alone would keep only microseconds, and knows no leap second."""
    fraction = re.search(r"\.(\d+)", text, re.ASCII)
    whole = (text.replace(fraction[0], "") if fraction else text).upper()
    whole, leaps = re.subn(r"(?<=[T ]\d\d:\d\d):60", ":59", whole)
    try:
        moment = datetime.fromisoformat(whole)
    except ValueError:
        raise InputError(f"core:datetime {text!r:.50} is not like 2026-01-31T12:00:00.5Z") from None
    seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()) + leaps
    return seconds * 10**9 + int((fraction[1] if fraction else "").ljust(9, "0")[:9])
