"""What the sources that read at their own pace have in common."""

import time
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from capastream.blocks.messages import Snapshots, Stream
from capastream.errors import InputError, check_whole
from capastream.runtime.block import Source

_CHUNK_BYTES = 1_500_000
# A large array fills those bytes in a hop or less, and fewer messages are then a plain gain.
_FEW_SNAPSHOTS, _LARGEST_CHUNK_BYTES = 800, 6_000_000
_PACED_SECONDS = 0.02


def as_paths(given: str | PathLike[str] | Sequence[str | PathLike[str]]) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | PathLike) else list(map(Path, given))
    if not paths:
        raise InputError("there is no file to read; name one, or one for each node")
    return paths


class ReplaySource(Source):
    emits = Snapshots

    def __init__(self, paced: bool, chunk: int | None) -> None:
        check_whole(chunk=1 if chunk is None else chunk)
        if chunk is not None and chunk < 1:
            raise InputError(f"a chunk must hold at least 1 snapshot, not {chunk}")
        self._paced, self._chunk = paced, chunk
        self.is_live = paced

    @property
    def _resume_row(self) -> int:
        """A restarted source carries on."""
        return (self.checkpoint or 0) if self.restarted else 0

    def _spans(self, stream: Stream, first: int, last: int | None) -> Iterator[tuple[int, int]]:
        """Cut rows `first` to `last`, or without end, into chunks, each when it is due."""
        first = max(first, self._resume_row)
        chunk, began, start = self._chunk or self._natural_chunk(stream), time.monotonic(), first
        while last is None or start < last:
            stop = start + chunk if last is None else min(last, start + chunk)
            if self._paced:
                self.sleep_until(began + (stop - first) / stream.rate)
            self.checkpoint = stop
            yield start, stop
            start = stop

    def _natural_chunk(self, stream: Stream) -> int:
        # A combiner's snapshots are small, but are as much work as those of its nodes.
        size = 8 * max(stream.array.channels, stream.array.nodes)
        chunk = max(_CHUNK_BYTES // size, min(_FEW_SNAPSHOTS, _LARGEST_CHUNK_BYTES // size))
        if self._paced:
            chunk = min(chunk, int(_PACED_SECONDS * stream.rate), _CHUNK_BYTES // size)
        # Round numbers tend to line up with the hop, which saves a copy.
        return chunk - chunk % 200 if chunk > 200 else max(1, chunk)
