from typing import Literal

from capastream.blocks.messages import Snapshots, Update, stored_samples
from capastream.blocks.sinks.zmq import ZmqSink
from capastream.errors import InputError
from capastream.io import pmt
from capastream.io.gnuradio import Items, Tag, pack_items
from capastream.runtime.wire import Message


class GnuRadioSink(ZmqSink):
    """Feeds GNU Radio: snapshots to a ZMQ Source, or updates to a ZMQ Message Source.

    Each update is one PMT dictionary.

    Parameters
    ----------
    endpoint, socket, bind
        As for `ZmqSink`.
    tags : bool
        Must match the stream source's Pass Tags.
    key : str, optional
        For a "pub" socket.
    """

    accepts = (Snapshots, Update)

    def __init__(
        self,
        endpoint: str,
        *,
        socket: Literal["push", "pub"] = "push",
        tags: bool = False,
        key: str | None = None,
        bind: bool = True,
    ) -> None:
        super().__init__(endpoint, socket=socket, bind=bind)
        if key is not None and socket != "pub":
            raise InputError("only a pub socket has a key")
        self._tags, self._key = tags, [] if key is None else [key.encode()]
        self._following: tuple[object, int] | None = None

    def work(self, message: Message) -> None:
        if isinstance(message, Update):
            self._send([pmt.serialize(message.to_dict())])
        elif isinstance(message, Snapshots) and message.items:
            items = Items(
                stored_samples(message),
                message.index if self._tags else None,
                self._tags_for(message),
            )
            self._following = message.stream, message.index + message.items
            self._send([*self._key, pack_items(items)])

    def finish(self) -> None:
        self._flush()

    def _tags_for(self, message: Snapshots) -> list[Tag]:
        """As UHD does: at the start, and again after a gap or a retune."""
        if self._following == (message.stream, message.index):
            return []
        stream, index = message.stream, message.index
        values = {
            "rx_time": message.time_of(index),
            "rx_rate": stream.rate,
            "rx_freq": stream.array.frequency,
        }
        if stream.real:
            del values["rx_freq"]
        return [Tag(index, key, value) for key, value in values.items()]
