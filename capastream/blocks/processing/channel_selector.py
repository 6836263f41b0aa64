from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from capastream.arrays.conditioning import Selection
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._flag_spans import NO_SAMPLES, with_clipped, without_clipped
from capastream.dsp.common.snapshots import as_snapshots
from capastream.dsp.conditioning.downconverter import Downconverter
from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block

# These say what happened before a message, and the other flags what holds all through it.
_AT_ITS_START = {"gap", "recalibrated"}


class ChannelSelector(Block):
    """Keeps one frequency channel of the band: `Snapshots` in, and fewer `Snapshots` out.

    From here on, indices count the decimated snapshots, and the wavelength is the channel's. The
    stream must state its rate.

    Parameters
    ----------
    bandwidth_hz : float, optional
        The width to keep. By default it is what the array file selects, or else everything.
    offset_hz : float
        Where the channel's centre lies, from the band's.
    """

    accepts = Snapshots
    emits = Snapshots
    _follows_one_stream = True
    _skips_unusable_streams = True

    def __init__(self, bandwidth_hz: float | None = None, offset_hz: float = 0.0) -> None:
        check_numbers(bandwidth_hz=bandwidth_hz, offset_hz=offset_hz)
        if bandwidth_hz is None and offset_hz:
            raise InputError("offset_hz needs a bandwidth_hz too, to say how much to keep round it")
        self._selection = None if bandwidth_hz is None else Selection(bandwidth_hz, offset_hz)
        self._filter: Downconverter | None = None
        self._flags: list[str] = []
        self._masked: list[int] = []

    def configure(self, stream: Stream) -> None:
        array, self._filter, self._clipped = stream.array, None, NO_SAMPLES
        if (selection := self._selection or array.conditioning.select) is None:
            return
        if stream.stated_rate is None:
            raise InputError("selecting a channel needs the input's rate; give it with `rate=`")
        self._filter = Downconverter(selection, stream.rate)
        if stream.real and selection.offset_hz < selection.bandwidth_hz / 2:
            raise InputError(
                "a channel of real samples must lie above 0 Hz; give its frequency first"
            )
        selected = array.replace(
            wavelength=array.speed / (stream.centre + selection.offset_hz),
            conditioning=replace(array.conditioning, select=None),
        )
        output = Stream.of(selected, stream.rate / self._filter.decimation)
        self._output = replace(output, bandwidth_hz=selection.bandwidth_hz)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        if self._filter is None:
            yield message
            return
        step = self._filter.decimation
        samples, index = self._filter.push(
            as_snapshots(message.samples, message.stream.array), message.index
        )
        flags, masked, clipped = without_clipped(message)
        self._hold_clipped(clipped, message.index, step)
        # The first output also bears the marks of earlier messages that went into it.
        first = sorted({*self._flags, *flags}), sorted({*self._masked, *masked})
        lasting = sorted(set(flags) - _AT_ITS_START), masked
        if not len(samples):
            self._flags, self._masked = first
            return
        self._flags, self._masked = lasting if (message.index + message.items) % step else ([], [])
        cuts = [0, len(samples)] if first == lasting else [0, 1, len(samples)]
        for start, stop in pairwise(dict.fromkeys(cuts)):
            flags, masked = lasting if start else first
            selected = Snapshots(
                stream=self._output,
                index=index + start,
                time_ns=message.time_of((index + start) * step),
                arrived_ns=message.arrived_ns,
                samples=samples[start:stop],
                flags=flags,
                masked=masked,
                positions=message.positions,
                clipping_channels=message.clipping_channels,
            )
            yield with_clipped(selected, self._release_clipped(index + start, index + stop))

    def _hold_clipped(self, clipped: np.ndarray, index: int, step: int) -> None:
        """Each goes with the output that is centred nearest to it, which comes a little later."""
        if len(self._clipped) and self._clipped[-1, 0] > index // step + 1:
            self._clipped = NO_SAMPLES  # The counter has gone back.
        if len(clipped):
            outputs = np.column_stack([(clipped[:, 0] + step // 2) // step, clipped[:, 1]])
            self._clipped = np.vstack([self._clipped, outputs])

    def _release_clipped(self, start: int, stop: int) -> np.ndarray:
        held, indices = self._clipped, self._clipped[:, 0]
        self._clipped = held[indices >= stop]
        return held[(indices >= start) & (indices < stop)]
