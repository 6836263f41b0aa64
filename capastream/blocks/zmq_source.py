import time
from collections.abc import Iterator
from typing import Literal

from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.blocks.messages import Covariance, Snapshots, Stream
from capastream.blocks.socket_source import SocketSource
from capastream.dsp.condition import Corrector
from capastream.dsp.scan import scan_steps
from capastream.dsp.sliding import as_snapshots
from capastream.dsp.whole import covariance_window
from capastream.errors import InputError
from capastream.runtime.block import Overflow
from capastream.runtime.curve import Keys
from capastream.runtime.wire import End, Message, Stall, WireError, decode


class ZmqSource(SocketSource):
    """Reads messages of type `emits` from another program, in the wire format.

    For snapshots, `array` takes the place of the stream's own, and `rate` serves if it states
    none. With `follow`, the end of one stream is a wait for the next.
    """

    def __init__(
        self,
        endpoint: str,
        emits: type[Message] = Snapshots,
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
        self.emits: type[Message] = emits
        self._checked_stream: Stream | None = None
        self._array, self._follow = array, follow
        self._rate = None if rate is None else Stream(float(rate)).rate

    def generate(self) -> Iterator[Message]:
        stated = None if self._array is None else Stream.of(self._array)
        flowing = False
        for frames in self._receive():
            if isinstance(frames, Stall):
                yield frames
                continue
            try:
                message = decode(frames, self.emits)
                if isinstance(message, Snapshots | Covariance):
                    message = self._checked(message, stated)
            except InputError as error:
                # A well-formed first message that does not fit is a wrong setting, not a glitch.
                if not flowing and not isinstance(error, WireError):
                    raise InputError(f"{self.endpoint}: {error}") from None
                self._skip(error)
                continue
            if isinstance(message, End):
                if not self._follow:
                    self.close()
            elif not isinstance(message, Stall):
                flowing = True
                yield message
                self._silence.heard(getattr(message, "seconds", 0.0))

    def _checked(self, message: Snapshots | Covariance, stated: Stream | None) -> Message:
        said = message.stream
        stream = Stream(said.stated_rate or self._rate, (stated or said).geometry)
        if stream != self._checked_stream:
            scan_steps(stream.array)
            self._checked_stream = stream
        if isinstance(message, Snapshots):
            return replace(
                message,
                stream=stream,
                arrived_ns=time.time_ns(),
                samples=as_snapshots(message.samples, stream.array),
            )
        covariance_window(message.matrix, message.snapshots, Corrector(stream.array))
        return replace(message, stream=stream, arrived_ns=time.time_ns())
