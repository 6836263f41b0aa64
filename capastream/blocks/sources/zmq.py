import time
from collections.abc import Iterator
from typing import Literal

from msgspec.structs import replace

from capastream.arrays.array import Array, check_array
from capastream.arrays.changes import ArrayChanges
from capastream.blocks.messages import Covariance, Snapshots, Stream
from capastream.blocks.sources._socket import SocketSource
from capastream.blocks.sources._tuning import warn_if_overruled
from capastream.dsp.common.snapshots import as_snapshots
from capastream.dsp.manifold.grid import scan_steps
from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Overflow
from capastream.runtime.curve import Keys
from capastream.runtime.ports import Kinds, Port, is_message_type
from capastream.runtime.wire import End, Message, Notice, WireError, decode


class ZmqSource(SocketSource):
    """A source that reads another program's messages, in the wire format.

    Parameters
    ----------
    endpoint : str
        Such as "tcp://127.0.0.1:5555".
    emits : type of Message, or a tuple of them
        What to expect.
    array : Aperture or DiscreteArray, optional
        For snapshots and covariances, in place of the stream's own.
    rate : float, optional
        Snapshots per second, if the stream states none.
    socket : "pull" or "sub"
    bind : bool
        True binds, for a sender that connects.
    overflow : "wait" or "drop", optional
        When input outruns the graph. By default "pull" waits and "sub" drops.
    follow : bool
        Whether the end of one stream is a wait for the next.
    keys : Keys, optional
    """

    def __init__(
        self,
        endpoint: str,
        emits: Kinds = Snapshots,
        *,
        array: Array | None = None,
        rate: float | None = None,
        socket: Literal["pull", "sub"] = "pull",
        bind: bool = False,
        overflow: Overflow | None = None,
        follow: bool = False,
        keys: Keys | None = None,
    ) -> None:
        super().__init__(endpoint, socket, bind, overflow, keys)
        if not is_message_type(emits):
            raise InputError(f"emits must be a type of message, such as Update, not {emits!r:.60}")
        if array is not None:
            check_array(array)
        check_numbers(rate=rate)
        self.emits, self._kinds = emits, Port(emits).kinds
        self._streams: tuple[Stream, Stream] | None = None
        self._changes = ArrayChanges()
        self._array, self._follow = array, follow
        self._rate = None if rate is None else Stream(float(rate)).rate

    def _change_array(self, changes: ArrayChanges) -> None:
        self._changes = changes

    def generate(self) -> Iterator[Message]:
        flowing = False
        for frames in filter(None, self._receive()):
            if isinstance(frames, Notice):
                yield frames
                continue
            try:
                message = decode(frames, *self._kinds)
                if isinstance(message, Snapshots | Covariance):
                    message = self._checked(message)
            except InputError as error:
                # A well-formed first message that does not fit is a wrong setting, not a glitch.
                if not flowing and not isinstance(error, WireError):
                    raise InputError(f"{self.endpoint}: {error}") from None
                self._skip(error)
                continue
            if isinstance(message, End):
                if not self._follow:
                    self.close()
            elif not isinstance(message, Notice):
                flowing = True
                yield from self._silence.passing(message)

    def _checked(self, message: Snapshots | Covariance) -> Message:
        if self._streams is None or message.stream != self._streams[0]:
            self._streams = message.stream, self._completed(message.stream)
        stream = self._streams[1]
        if isinstance(message, Snapshots):
            return replace(
                message,
                stream=stream,
                arrived_ns=time.time_ns(),
                samples=as_snapshots(message.samples, stream.array),
            )
        return replace(message, stream=stream, arrived_ns=time.time_ns())

    def _completed(self, said: Stream) -> Stream:
        """What the sender said, with what the user has said."""
        stream = replace(said, stated_rate=said.stated_rate or self._rate)
        if self._array is not None or self._changes != ArrayChanges():
            array = self._changes.applied_to(self._array or said.array)
            stream = Stream.of(array, stream.stated_rate, said.full_scale, real=said.real)
        scan_steps(stream.array)
        warn_if_overruled(self._rate, stream.rate)
        return stream
