import logging
from collections.abc import Iterator

from msgspec.structs import replace

from capastream.blocks.messages import Covariance, Stream
from capastream.blocks.window_messages import Kernel
from capastream.dsp.conditioning.channel_correction import ChannelCorrector
from capastream.dsp.covariance.batch_window import covariance_window
from capastream.errors import InputError
from capastream.runtime.block import Block

log = logging.getLogger(__name__)


class CovarianceInput(Block):
    """Takes the accumulator's place after a correlator: `Covariance` in, `Kernel` out.

    It has no arguments. It applies the array's conditioning, so no `Conditioner` is needed.
    """

    accepts = Covariance
    emits = Kernel
    _follows_one_stream = True
    _skips_unusable_streams = True

    def __init__(self) -> None:
        self._last: Covariance | None = None

    def configure(self, stream: Stream) -> None:
        stream.array.check_tuned()
        self._corrector = ChannelCorrector(stream.array)
        self._output = Stream.of(self._corrector.output, stream.stated_rate)

    def work(self, message: Covariance) -> Iterator[Kernel]:
        try:
            window = covariance_window(
                message.matrix, message.snapshots, self._corrector, message.index
            )
        except InputError as error:
            if self._last is None:  # A wrong setting, and not a glitch.
                raise
            self.count("malformed")
            log.warning("skipped the covariance from snapshot %d: %s", message.index, error)
            return
        flags, self._last = self._breaks(message), message
        yield Kernel(
            stream=self._output,
            time_ns=message.time_of(window.stop),
            window=replace(window, flags=window.flags + flags),
            arrived_ns=message.arrived_ns,
        )

    def _breaks(self, message: Covariance) -> list[str]:
        if (last := self._last) is None:
            return ["restart", "gap"] * self.restarted
        flags = ["retune"] * (message.stream != last.stream)
        # A correlator's windows may overlap, so only a counter that has not advanced is a restart.
        if message.index <= last.index:
            log.warning("the snapshot counter went back from %d to %d", last.index, message.index)
            return [*flags, "restart"]
        missing = max(0, message.index - last.index - last.snapshots)
        self.count("lost", missing)
        return flags + ["gap"] * bool(missing or (not flags and message.follows_a_pause(last)))
