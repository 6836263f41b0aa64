import logging
from collections.abc import Iterator

from msgspec.structs import replace

from capastream.blocks.messages import Snapshots, Stream
from capastream.dsp.condition import Corrector
from capastream.runtime.block import Block

log = logging.getLogger(__name__)


class Conditioner(Block):
    """Applies the array's channel map, conjugation, mask and calibration, and masks clipping."""

    accepts = Snapshots
    emits = Snapshots

    def configure(self, stream: Stream) -> None:
        self._corrector = Corrector(stream.array)
        self._output = Stream.of(self._corrector.output, stream.stated_rate)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        samples, masked, flags = self._corrector.snapshots(message.samples)
        if flags:
            log.warning("some channels are clipping; lower the front end's gain")
        yield replace(
            message,
            stream=self._output,
            samples=samples,
            masked=sorted({*message.masked, *masked}),
            flags=sorted({*message.flags, *flags}),
        )
