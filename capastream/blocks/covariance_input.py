from collections.abc import Iterator

from msgspec.structs import replace

from capastream.blocks.messages import Covariance, Kernel, Stream
from capastream.dsp.condition import Corrector
from capastream.dsp.whole import covariance_window
from capastream.runtime.block import Block


class CovarianceInput(Block):
    """Takes the accumulator's place where a correlator has already formed E[x xᴴ]."""

    accepts = Covariance
    emits = Kernel

    def __init__(self) -> None:
        self._next_index: int | None = None

    def configure(self, stream: Stream) -> None:
        self._corrector = Corrector(stream.array)
        self._output = Stream.of(self._corrector.output, stream.stated_rate)

    def work(self, message: Covariance) -> Iterator[Kernel]:
        window = covariance_window(
            message.matrix, message.snapshots, self._corrector, message.index
        )
        if self._next_index is not None and message.index > self._next_index:
            self.count("lost", message.index - self._next_index)
            window = replace(window, flags=[*window.flags, "gap"])
        self._next_index = window.stop
        yield Kernel(
            stream=self._output,
            time_ns=message.time_of(window.stop),
            window=window,
            arrived_ns=message.arrived_ns,
        )
