from collections.abc import Iterator

from msgspec.structs import replace

from capastream.blocks.accumulator import ready_array
from capastream.blocks.messages import Kernel, Snapshots, Stream
from capastream.dsp.whole import WholeWindow
from capastream.errors import InputError
from capastream.runtime.block import Block


class WholeAccumulator(Block):
    """Gathers a whole stream into one window."""

    accepts = Snapshots
    emits = Kernel

    def __init__(self) -> None:
        self._last: Snapshots | None = None
        self._start = 0
        self._flags: set[str] = set()
        self._masked: set[int] = set()

    def configure(self, stream: Stream) -> None:
        if self._last is not None:
            raise InputError("the input changes its frequency or rate part way; use `track`")
        self._whole = WholeWindow(ready_array(stream))

    def work(self, message: Snapshots) -> None:
        if self._last is None:
            self._start = message.index
        elif message.index != self._last.index + self._last.items:
            self._flags.add("gap")
        self._whole.push(message.samples)
        self._flags.update(message.flags)
        self._masked.update(message.masked)
        self._last = message

    def finish(self) -> Iterator[Kernel]:
        if self.stopping:
            return
        if self._last is None:
            raise InputError("an estimate needs at least 2 snapshots, and there are none")
        window, stop = self._whole.window(), self._last.index + self._last.items
        edges = [self._start + edge for edge in window.edges]
        if window.form == "covariance":
            edges[-1] = max(edges[-1], stop)
        flags = sorted({*window.flags, *self._flags})
        window = replace(window, edges=edges, flags=flags, masked=sorted(self._masked))
        yield Kernel(stream=self._last.stream, time_ns=self._last.time_of(stop), window=window)
