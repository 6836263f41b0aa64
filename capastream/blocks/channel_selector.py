from collections.abc import Iterator

from msgspec.structs import replace

from capastream.arrays.conditioning import Selection
from capastream.blocks.messages import Snapshots, Stream
from capastream.dsp.channel import ChannelFilter
from capastream.dsp.sliding import as_snapshots
from capastream.errors import InputError
from capastream.runtime.block import Block


class ChannelSelector(Block):
    """Keeps `bandwidth_hz` of the band around `offset_hz`; by default, what the array selects.

    From here on, indices count the decimated snapshots, and the wavelength is the channel's.
    """

    accepts = Snapshots
    emits = Snapshots

    def __init__(self, bandwidth_hz: float | None = None, offset_hz: float = 0.0) -> None:
        self._selection = None if bandwidth_hz is None else Selection(bandwidth_hz, offset_hz)
        self._filter: ChannelFilter | None = None
        self._flags: set[str] = set()

    def configure(self, stream: Stream) -> None:
        array, self._filter = stream.array, None
        if (selection := self._selection or array.conditioning.select) is None:
            return
        if stream.stated_rate is None:
            raise InputError("selecting a channel needs the input's rate; give it with --rate")
        self._filter = ChannelFilter(selection, stream.rate)
        selected = array.replace(
            wavelength=array.speed / (array.frequency + selection.offset_hz),
            conditioning=replace(array.conditioning, select=None),
        )
        self._output = Stream.of(selected, stream.rate / self._filter.decimation)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        if self._filter is None:
            yield message
            return
        samples, index = self._filter.push(
            as_snapshots(message.samples, message.stream.array), message.index
        )
        self._flags.update(message.flags)
        if len(samples):
            time_ns = message.time_of(index * self._filter.decimation)
            flags, self._flags = sorted(self._flags), set()
            yield replace(
                message,
                stream=self._output,
                index=index,
                time_ns=time_ns,
                samples=samples,
                flags=flags,
            )
