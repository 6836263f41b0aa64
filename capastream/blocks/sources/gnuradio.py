import logging
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.sources._socket import SocketSource
from capastream.blocks.sources._tuning import Tuning
from capastream.errors import InputError
from capastream.io.datatypes import Datatype
from capastream.io.gnuradio import RADIO_KEYS, Items, VectorLengthError, parse_items
from capastream.io.vector_length import VectorLengthCheck
from capastream.runtime.block import Overflow
from capastream.runtime.tags import Tag
from capastream.runtime.wire import Message, Notice

log = logging.getLogger(__name__)

_QUIET_SECONDS = 0.5


class GnuRadioSource(SocketSource):
    """Reads a GNU Radio ZMQ PUSH or PUB Sink of vectors as `Snapshots`, with or without tags.

    Parameters
    ----------
    endpoint : str
        Such as "tcp://127.0.0.1:5555".
    array : Aperture or DiscreteArray
    rate : float, optional
        Snapshots per second. It beats the `rx_rate` tag, which a decimator passes on unchanged.
    socket, bind, overflow
        As for `ZmqSource`.
    key : str, optional
        Read only the messages with this key.
    datatype : str
        SigMF's name for a sink of shorts or bytes, with I and Q in turn; or of real
        samples, such as "rf32_le" for floats.
    """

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
        datatype: str = "cf32_le",
    ) -> None:
        super().__init__(endpoint, socket, bind, overflow)
        self._array, self._rate = array, Stream.of(array, rate).stated_rate
        self._key, self._datatype = None if key is None else key.encode(), Datatype.named(datatype)

    def generate(self) -> Iterator[Message]:
        self._tuning = Tuning(
            self._array, self._rate, self._datatype.full_scale, self._datatype.real
        )
        self._index, self._tags_seen, self._announced = 0, set[str](), False
        self._reconnected = False
        for items in self._checked_items():
            if isinstance(items, Notice):
                yield items
                continue
            try:
                messages = list(self._split_at_tags(items))
            except InputError as error:
                self._skip(error)
                continue
            for message in messages:
                yield from self._silence.passing(message)

    def _checked_items(self) -> Iterator[Items | Notice]:
        check, connections, heard = VectorLengthCheck(), 0, time.monotonic()
        for frames in self._receive():
            if isinstance(frames, Notice):
                yield frames
                continue
            if frames and connections != self._connections:  # The sender may have been changed.
                yield from check.release(quiet=True)
                self.count("malformed", check.discard(everything=True))
                self._reconnected = bool(connections)
                check, connections = VectorLengthCheck(), self._connections
            if frames and (
                self._key is None or (len(frames) > 1 and bytes(frames[0]) == self._key)
            ):
                heard = time.monotonic()
                self._weigh(frames, check)
            yield from check.release(quiet=time.monotonic() - heard > _QUIET_SECONDS)

    def _weigh(self, frames: list[Any], check: VectorLengthCheck) -> None:
        try:
            if len(frames) > 2:
                raise InputError(f"{len(frames)} frames, where a key and the samples belong")
            check.fits(parse_items(frames[-1], self._array.channels, self._datatype))
        except InputError as error:
            if isinstance(error, VectorLengthError):
                check.misfits()
            self._skip(error)
        if discarded := check.discard():
            self.count("malformed", discarded)
            log.warning(
                "using nothing from %s: its vector length is %s, and the array has %d channels. "
                "If they do match, turn on Pass Tags",
                self.endpoint,
                check.likely_length or "another",
                self._array.channels,
            )

    def _split_at_tags(self, items: Items) -> Iterator[Snapshots]:
        # With no item index, a new connection is the only sign that something is missing.
        flags, self._reconnected = ["gap"] * (self._reconnected and items.index is None), False
        if items.index is not None and items.index < self._index:
            self._tuning.forget_time()
        index, count = self._index if items.index is None else items.index, len(items.samples)
        radio = [tag for tag in items.tags if tag.key in RADIO_KEYS]
        others = [tag for tag in items.tags if tag.key not in RADIO_KEYS]
        if items.lost_tags:
            self.count("lost_tags", items.lost_tags)
            log.warning("a message from %s has over 1 MB of tags; some are left out", self.endpoint)
        for start, stop in pairwise(sorted({index, *(tag.index for tag in radio), index + count})):
            flags += self._apply([tag for tag in radio if tag.index == start], start)
            message = self._tuning.message(
                items.samples[start - index : stop - index], start, flags
            )
            yield replace(message, tags=[tag for tag in others if start <= tag.index < stop])
            flags = []
        self._index = index + count
        if not self._announced:
            self._announce()

    def _apply(self, tags: list[Tag], index: int) -> list[str]:
        values, tuning = {tag.key: tag.value for tag in tags}, self._tuning
        tuning.set_frequency(values.get("rx_freq"))
        if self._rate is None:
            tuning.set_rate(values.get("rx_rate"), index)
        elif values.get("rx_rate", self._rate) != self._rate and "rx_rate" not in self._tags_seen:
            log.info(
                "the given rate, %.9g, takes the place of rx_rate %.9g",
                self._rate,
                values["rx_rate"],
            )
        self._tags_seen.update(values)
        # After an overflow in the radio, only the time shows that samples are missing.
        if (missing := tuning.set_time(values.get("rx_time"), index)) < 2:
            return []
        log.warning("the front end's clock skipped %d snapshots at %d", missing, index)
        self.count("lost", min(missing, 1 << 40))
        return ["gap"]

    def _announce(self) -> None:
        """A radio sends its tags once, so a reader that joins late has to assume."""
        stream, self._announced = self._tuning.stream, True
        needed = {"rx_rate": self._rate is None, "rx_freq": self._array.retune and not stream.real}
        if missed := [key for key in needed if needed[key] and key not in self._tags_seen]:
            log.warning(
                "no %s tag has come; assuming a rate of %.9g and a frequency of %.9g Hz, "
                "which `rate=` and the array file set",
                " or ".join(missed),
                stream.rate,
                stream.array.frequency,
            )
