import logging
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.socket_source import SocketSource
from capastream.blocks.tuning import Tuning
from capastream.errors import InputError
from capastream.io.gnuradio import Tag, parse_items
from capastream.runtime.block import Overflow
from capastream.runtime.wire import Stall

log = logging.getLogger(__name__)


class GnuRadioSource(SocketSource):
    """Reads a GNU Radio ZMQ PUSH or PUB Sink of complex vectors, with or without tags."""

    emits = Snapshots

    def __init__(
        self,
        endpoint: str,
        array: Array,
        rate: float | None = None,
        *,
        socket: Literal["pull", "sub"] = "pull",
        key: str | None = None,
        bind: bool = False,
        overflow: Overflow | None = None,
    ) -> None:
        super().__init__(endpoint, socket, bind, overflow)
        self._array, self._rate = array, Stream.of(array, rate).stated_rate
        self._key = None if key is None else key.encode()

    def generate(self) -> Iterator[Snapshots | Stall]:
        tuning, index = Tuning(self._array, self._rate), 0
        for frames in self._receive():
            if isinstance(frames, Stall):
                yield frames
                continue
            if self._key is not None and (len(frames) < 2 or bytes(frames[0]) != self._key):
                continue
            try:
                if len(frames) > 2:
                    raise InputError(f"{len(frames)} frames, where a key and the samples belong")
                items = parse_items(frames[-1], self._array.channels)
            except InputError as error:
                self._skip(error)
                continue
            if items.index is not None:
                if items.index < index:
                    tuning.forget_time()
                index = items.index
            count = len(items.samples)
            places = [min(max(tag.offset - index, 0), count - 1) for tag in items.tags]
            for start, stop in pairwise(sorted({0, *places, count})):
                tags = [
                    tag for tag, place in zip(items.tags, places, strict=True) if place == start
                ]
                flags = self._apply(tags, tuning, index + start)
                yield tuning.message(items.samples[start:stop], index + start, flags)
            index += count
            self._silence.heard(count / tuning.stream.rate)

    def _apply(self, tags: list[Tag], tuning: Tuning, index: int) -> list[str]:
        values = {tag.key: tag.value for tag in tags}
        tuning.set_frequency(values.get("rx_freq"))
        tuning.set_rate(values.get("rx_rate"), index)
        # After an overflow in the radio, only the time shows that samples are missing.
        if (missing := tuning.set_time(values.get("rx_time"), index)) < 2:
            return []
        log.warning("the front end's clock skipped %d snapshots at %d", missing, index)
        self.count("lost", min(missing, 1 << 40))
        return ["gap"]
