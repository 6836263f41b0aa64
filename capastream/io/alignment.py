"""Joins recordings of some channels each into one, snapshot by snapshot."""

import bisect
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from capastream.errors import InputError
from capastream.io.recording import Capture, Recording
from capastream.runtime.tags import Tag, by_index

Place = tuple[int, int]
"""How often the counter has gone back, and the counter."""


@dataclass(frozen=True)
class _Stretch:
    first: Place
    stop: Place
    capture: Capture

    def row_of(self, place: Place) -> int:
        return self.capture.row + place[1] - self.first[1]


def align(parts: list[Recording], names: list[str]) -> Recording:
    """The snapshots that every part has, by their index, each turned back by its phase offset."""
    if len(parts) == 1 and not any(capture.phase_offset_deg for capture in parts[0].captures):
        return parts[0]
    if len({part.real for part in parts}) > 1:
        raise InputError("some channels are real and some complex; give files of one kind")
    queues = [_stretches(part) for part in parts]
    captures: list[Capture] = []
    pieces: list[list[tuple[int, complex]]] = []
    length, lag = 0, 0.0
    while all(queues):
        heads = [queue[-1] for queue in queues]
        first, stop = max(head.first for head in heads), min(head.stop for head in heads)
        if first < stop:
            each = [_from(head, first) for head in heads]
            times = [capture.time_ns for capture in each if capture.time_ns is not None]
            lag = max(lag, (max(times, default=0) - min(times, default=0)) / 1e9)
            captures.append(replace(common_capture(each), row=length))
            turns = np.exp(-1j * np.radians([capture.phase_offset_deg for capture in each]))
            pieces.append([(c.row - length, turn) for c, turn in zip(each, turns, strict=True)])
            length += stop[1] - first[1]
        for queue in queues:
            if queue[-1].stop == stop:
                queue.pop()
    rows = [capture.row for capture in captures]

    def read(start: int, stop: int) -> np.ndarray:
        """Rows of one capture."""
        shifts = pieces[bisect.bisect_right(rows, start) - 1]
        blocks = []
        for part, (shift, turn) in zip(parts, shifts, strict=True):
            block = part.read(start + shift, stop + shift)
            blocks.append(block if turn == 1 else block * np.complex64(turn))
        return np.hstack(blocks)

    warnings = [text for part in parts for text in part.warnings]
    if length < (most := max(part.length for part in parts)):
        shortest = names[int(np.argmin([part.length for part in parts]))]
        warnings.append(
            f"the channels have {length} snapshots in common, of up to {most}, and the rest are "
            f"left out; the shortest is {shortest}"
        )
    if captures and lag * (captures[0].rate or 0) > 1:
        warnings.append(
            f"the channels' time stamps differ by up to {lag:.3g} s; they are aligned by sample "
            "index, so give each its core:global_index if they did not start together"
        )
    scales = {part.full_scale for part in parts}
    return Recording(
        None,
        sum(part.channels for part in parts),
        length,
        read,
        captures,
        scales.pop() if len(scales) == 1 else None,
        [file for part in parts for file in part.files],
        warnings,
        parts[0].real,
    )


def _stretches(part: Recording) -> list[_Stretch]:
    """The last first."""
    stretches: list[_Stretch] = []
    for capture, end in part.stretches():
        if end > capture.row:
            restarts, following = stretches[-1].stop if stretches else (0, 0)
            restarts += capture.index < following
            stop = capture.index + end - capture.row
            stretches.append(_Stretch((restarts, capture.index), (restarts, stop), capture))
    return stretches[::-1]


def _from(stretch: _Stretch, place: Place) -> Capture:
    """A stretch's capture, as if it began at `place`."""
    capture, skipped = stretch.capture, place[1] - stretch.first[1]
    if not skipped:
        return capture
    time_ns = None
    if capture.time_ns is not None and capture.rate:
        time_ns = capture.time_ns + round(skipped * 1e9 / capture.rate)
    return replace(
        capture,
        row=stretch.row_of(place),
        index=place[1],
        time_ns=time_ns,
        flags=[flag for flag in capture.flags if flag != "gap"],
    )


def common_capture(captures: list[Capture]) -> Capture:
    rates = {capture.rate for capture in captures}
    frequencies = [capture.frequency for capture in captures if capture.frequency]
    if len(rates) > 1:
        raise InputError("the channels differ in sample rate; record them together")
    if frequencies and max(frequencies) - min(frequencies) > 1e-4 * abs(max(frequencies)):
        raise InputError("the channels differ in frequency; record them together")
    return Capture(
        index=captures[0].index,
        time_ns=next((c.time_ns for c in captures if c.time_ns is not None), None),
        frequency=frequencies[0] if frequencies else None,
        rate=rates.pop(),
        flags=sorted({flag for capture in captures for flag in capture.flags}),
        heading_deg=next((c.heading_deg for c in captures if c.heading_deg is not None), None),
        position=next(filter(None, (capture.position for capture in captures)), None),
        holds_sky=all(capture.holds_sky for capture in captures),
        tags=_distinct_tags(captures),
    )


def _distinct_tags(captures: list[Capture]) -> list[Tag]:
    """Each channel's recording may repeat the same annotation."""
    tags = {msgspec.json.encode(tag): tag for capture in captures for tag in capture.tags}
    return sorted(tags.values(), key=by_index)
