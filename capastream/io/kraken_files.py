"""Heimdall's .iqf files: frames as it serves them, one or more to a file."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from capastream.errors import InputError
from capastream.io import kraken
from capastream.io.raw import raw_recording
from capastream.io.recording import Capture, Recording
from capastream.io.spans import Span
from capastream.textfile import naming


class _Frame(NamedTuple):
    header: kraken.Header
    path: Path
    offset: int


def open_iqf(paths: Sequence[Path]) -> Recording:
    """Each file holds every channel, so several follow each other, in the order of their stamps."""
    warnings: list[str] = []
    every = [frame for path in paths for frame in _frames(path, warnings)]
    frames = sorted(
        (f for f in every if f.header.usable), key=lambda f: (f.header.time_ms, f.header.number)
    )
    if not frames:
        raise InputError(
            warnings[0] if warnings else f"{paths[0]}: no frame holds synchronised data"
        )
    if len(frames) < len(every):
        warnings.append(
            f"left out {len(every) - len(frames)} frames that hold no synchronised data"
        )
    if len({frame.header.channels for frame in frames}) > 1:
        raise InputError("the frames differ in their number of channels; give those of one run")
    captures = list(_captures([frame.header for frame in frames]))
    rows = [capture.row for capture in captures]

    def read(start: int, stop: int) -> np.ndarray:
        """Rows of one frame, whose file is open only meanwhile: there may be thousands."""
        header, path, offset = frames[number := bisect_right(rows, start) - 1]
        span = Span.of(path).part(offset, header.payload_bytes)
        payload = raw_recording(span, header.datatype, header.channels, path, "snapshots-last")
        return payload.read(start - rows[number], stop - rows[number])

    length, channels = rows[-1] + frames[-1].header.length, frames[0].header.channels
    return Recording(None, channels, length, read, captures, files=list(paths), warnings=warnings)


def _frames(path: Path, warnings: list[str]) -> Iterator[_Frame]:
    with naming(path):
        span, offset = Span.of(path), 0
        while offset < span.size:
            data, offset = span.read(offset, kraken.HEADER_BYTES), offset + kraken.HEADER_BYTES
            header = kraken.parse_header(data) if offset <= span.size else None
            if header is None or offset + header.payload_bytes > span.size:
                warnings.append(f"{path} is truncated, so its last frame is left out")
                return
            yield _Frame(header, path, offset)
            offset += header.payload_bytes


def _captures(headers: list[kraken.Header]) -> Iterator[Capture]:
    row = index = 0
    for last, header in zip([None, *headers], headers, strict=False):
        follows = last is not None and header.number == last.number + 1
        if last is not None and not follows:
            between = (header.time_ms - last.time_ms) / 1e3 * header.rate - header.length
            index += max(1, round(between))
        began = header.time_ms * 10**6 - round(header.length * 1e9 / (header.rate or 1))
        yield Capture(
            row=row,
            index=index,
            # The stamps jitter, so the count is the better clock while it runs on.
            time_ns=began if began > 0 and not follows else None,
            frequency=header.frequency or None,
            rate=header.rate or None,
            flags=header.flags,
        )
        row, index = row + header.length, index + header.length
