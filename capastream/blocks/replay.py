"""What the sources that read at their own pace have in common."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from capastream.blocks.messages import Snapshots, Stream
from capastream.errors import InputError
from capastream.runtime.block import Source

_CHUNK_BYTES = 1_500_000
_PACED_SECONDS = 0.02


class ReplaySource(Source):
    emits = Snapshots

    def __init__(self, paced: bool, chunk: int | None) -> None:
        if chunk is not None and chunk < 1:
            raise InputError(f"a chunk must hold at least 1 snapshot, not {chunk}")
        self._paced, self._chunk = paced, chunk

    def _replay(
        self,
        stream: Stream,
        read: Callable[[int, int], np.ndarray],
        length: int | None,
    ) -> Iterator[Snapshots]:
        """Yield `read(start, stop)` for each chunk of `length` snapshots, or without end."""
        chunk, began, start = self._chunk or self._natural_chunk(stream), time.monotonic(), 0
        while length is None or start < length:
            stop = start + chunk if length is None else min(length, start + chunk)
            samples = read(start, stop)
            if self._paced:
                self.sleep_until(began + stop / stream.rate)
            yield Snapshots(
                stream=stream, index=start, time_ns=stream.span_ns(start), samples=samples
            )
            start = stop

    def _natural_chunk(self, stream: Stream) -> int:
        chunk = _CHUNK_BYTES // (8 * stream.array.nodes)
        if self._paced:
            chunk = min(chunk, int(_PACED_SECONDS * stream.rate))
        # Round numbers tend to line up with the hop, which saves a copy.
        return chunk - chunk % 200 if chunk > 200 else max(1, chunk)
