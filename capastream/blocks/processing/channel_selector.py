from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.arrays.conditioning import Selection
from capastream.blocks.clipped import NO_SAMPLES, with_clipped, without_clipped
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.resampling import AT_ITS_START
from capastream.dsp.common.snapshots import as_snapshots
from capastream.dsp.conditioning.downconverter import Downconverter
from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.tags import TagQueue, rescaled
from capastream.settings import Settings, setting


class SelectorSettings(Settings):
    bandwidth_hz: float | None = setting(
        None,
        "The width to keep. By default it is what the array file selects, or else everything.",
        gt=0,
        kw_only=False,
    )
    offset_hz: float = setting(
        0.0, "Where the channel's centre lies, from the band's.", kw_only=False
    )

    def validate(self) -> None:
        if self.bandwidth_hz is None and self.offset_hz:
            raise InputError("offset_hz needs a bandwidth_hz too, to say how much to keep round it")


class ChannelSelector(Block):
    """Keeps one frequency channel of the band: `Snapshots` in, and fewer `Snapshots` out.

    From here on, indices count the decimated snapshots, and the wavelength is the channel's. The
    stream must state its rate.
    """

    accepts = Snapshots
    emits = Snapshots
    stateful = True
    skips_unusable_streams = True
    Settings = SelectorSettings
    settings: SelectorSettings

    def __init__(self, *values: Any, **settings: Any) -> None:
        super().__init__(*values, **settings)
        width, offset = self.settings.bandwidth_hz, self.settings.offset_hz
        self._selection = None if width is None else Selection(width, offset)
        self._tags = TagQueue(self.count)
        self._filter: Downconverter | None = None
        self._flags: list[str] = []
        self._masked: list[int] = []

    def configure(self, stream: Stream) -> None:
        if stream == self.configured_stream:
            return
        array, self._filter, self._clipped = stream.array, None, NO_SAMPLES
        if (selection := self._selection or array.conditioning.select) is None:
            return
        array.check_no_combiner("selecting a channel")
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
        self._tags.add(rescaled(message.tags, 1, step), message.index // step)
        # The first output also bears the marks of earlier messages that went into it.
        first = sorted({*self._flags, *flags}), sorted({*self._masked, *masked})
        lasting = sorted(set(flags) - AT_ITS_START), masked
        if not len(samples):
            self._flags, self._masked = first
            return
        self._flags, self._masked = lasting if (message.index + message.items) % step else ([], [])
        cuts = [0, len(samples)] if first == lasting else [0, 1, len(samples)]
        for start, stop in pairwise(dict.fromkeys(cuts)):
            flags, masked = lasting if start else first
            selected = replace(
                message,
                stream=self._output,
                index=index + start,
                time_ns=message.time_of((index + start) * step),
                samples=samples[start:stop],
                flags=flags,
                masked=masked,
                clipped=None,
                tags=self._tags.release(index + stop),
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
