"""The two ends of an edge: a ZeroMQ queue whose backlog is bounded in bytes.

ZeroMQ's own limit counts messages of any size, so the receiver returns credit for what it has
taken, and the sender holds back while a queue's worth is outstanding.

Between threads only the header travels, and its arrays wait in an `ArrayQueue` that both ends
share. pyzmq would wake a thread to release each one, which costs more than most blocks' work.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.sharedctypes import RawValue
from typing import Any

import numpy as np
import zmq

from capastream.runtime.counters import Counters
from capastream.runtime.switch import POLL_SECONDS, StopSwitch
from capastream.runtime.wire import End, Message, decode, encode

# Small messages are charged as a share of the queue, which bounds latency as well as memory.
MAX_MESSAGES = 16
# About what a decoded message takes besides its frames.
_OBJECT_BYTES = 1024
_HELLO, _GOODBYE = b"hello", b"goodbye"
_GOODBYE_MS = 50
# Plain numbers, since arithmetic on pyzmq's enumerations takes longer than a send.
_MORE, _NO_WAIT = int(zmq.SNDMORE), int(zmq.NOBLOCK)
_COPIED_BYTES = zmq.COPY_THRESHOLD

ArrayQueue = deque[list[np.ndarray]]


@dataclass
class Edge:
    """What the two ends share. It outlives the process of either."""

    endpoint: str
    output: str
    input: str
    """The names of its two ports."""
    kinds: tuple[type[Message], ...]
    origin: str
    """What its messages are called among others."""
    drops: bool
    live: bool
    feedback: bool
    coupled: bool
    """Whether another input of its receiver depends on the same block upstream."""
    array_queue: ArrayQueue | None
    ended: Any = field(default_factory=lambda: RawValue("b", 0))
    """Set once the receiver has read the end of the stream, or has no more use for feedback."""
    sent: Any = field(default_factory=lambda: RawValue("q", 0))
    taken: Any = field(default_factory=lambda: RawValue("q", 0))
    """For feedback: the items that have been offered and not dropped, and those read."""


def framed(message: Message, kinds: tuple[type[Message], ...]) -> list[Any]:
    """Among several kinds a number leads the header, since a subclass has its parent's tag."""
    frames = encode(message)
    if len(kinds) > 1 and type(message) in kinds:
        frames[0] = b"%d%s" % (kinds.index(type(message)), frames[0])
    return frames


def _unframed(frames: list[Any], kinds: tuple[type[Message], ...]) -> Message:
    if len(kinds) < 2:
        return decode(frames, *kinds or [Message])
    number, brace, rest = bytes(frames[0]).partition(b"{")
    return decode([brace + rest, *frames[1:]], kinds[int(number or 0)])


def _size(frames: Sequence[Any]) -> int:
    return sum(memoryview(frame).nbytes for frame in frames)


def _charge(size: int, queue_bytes: int) -> int:
    return max(size, queue_bytes // MAX_MESSAGES)


def _as_received(frame: Any) -> Any:
    """The ZeroMQ frame that an array is the whole of, which is cheaper to pass on than to wrap."""
    owner = frame
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, zmq.Frame) and len(owner) == frame.nbytes else frame


def _open(context: zmq.SyncContext) -> zmq.SyncSocket:
    socket = context.socket(zmq.DEALER)
    socket.linger = socket.sndhwm = socket.rcvhwm = 0
    socket.rcvtimeo = socket.sndtimeo = int(POLL_SECONDS * 1000)
    return socket


class Sender:
    """The sending end, which binds."""

    def __init__(
        self, context: zmq.SyncContext, edge: Edge, queue_bytes: int, switch: StopSwitch
    ) -> None:
        self.edge, self._array_queue, self._ended = edge, edge.array_queue, edge.ended
        self._socket = _open(context)
        self._socket.bind(edge.endpoint)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._queue_bytes = queue_bytes
        self._switch = switch
        self._outstanding, self._joined = 0, False

    @property
    def ended(self) -> bool:
        return bool(self._ended.value)

    @property
    def full(self) -> bool:
        if self._outstanding >= self._queue_bytes:
            self.attend()
        return self._outstanding >= self._queue_bytes

    def send(self, frames: Sequence[Any], *, wait: bool) -> bool:
        """Queue a message, or return False if the queue is full and `wait` is not set."""
        while self._outstanding >= self._queue_bytes:
            if self._read_reply(wait) is None and not wait:
                return False
        # A receiver that has yet to connect is no reason to drop the first message.
        if not self._transmit(frames, wait or not (self._joined or self.edge.feedback)):
            return False
        self._joined = True
        self._outstanding += _charge(_size(frames), self._queue_bytes)
        return True

    def attend(self) -> None:
        """Take in replies, which also lets ZeroMQ free what a dead receiver left."""
        while self._read_reply(wait=False) is not None:
            pass

    def end(self) -> None:
        self._transmit(encode(End()), wait=True)

    def await_goodbye(self) -> None:
        """Wait until the receiver has everything, since closing sooner can discard data."""
        while not self.ended:
            if self._read_reply(wait=True) == _HELLO:
                Sender.end(self)

    def close(self) -> None:
        self._socket.close()

    def _transmit(self, frames: Sequence[Any], wait: bool) -> bool:
        flags = 0 if wait else _NO_WAIT
        if self._array_queue is not None:
            # As over a socket, the sender may go on to change a small array.
            self._array_queue.append(
                [a.copy() if a.nbytes < _COPIED_BYTES else a for a in frames[1:]]
            )
            frames = frames[:1]
        while not self.ended:
            try:
                for left, frame in enumerate(frames, 1 - len(frames)):
                    self._socket.send(_as_received(frame), flags | (left and _MORE), copy=False)
                return True
            except zmq.Again:
                self._switch.raise_if_aborted()
                if not wait:
                    if self._array_queue is not None:
                        self._array_queue.pop()
                    return False
        return False

    def _read_reply(self, wait: bool) -> bytes | None:
        self._switch.raise_if_aborted()
        try:
            reply = self._socket.recv(0 if wait else _NO_WAIT)
        except zmq.Again:
            return None
        if reply == _HELLO:
            self._outstanding = 0
        elif reply != _GOODBYE:
            self._outstanding = max(0, self._outstanding - int(reply))
        return reply


class FeedbackSender(Sender):
    """A sending end that never waits. It keeps the newest messages that have found no room."""

    def __init__(
        self,
        context: zmq.SyncContext,
        edge: Edge,
        queue_bytes: int,
        switch: StopSwitch,
        counters: Counters,
    ) -> None:
        super().__init__(context, edge, queue_bytes, switch)
        self._counters = counters
        self._backlog: deque[tuple[list[Any], int]] = deque()

    def offer(self, frames: Sequence[Any], items: int) -> None:
        self._backlog.append(([frames[0], *(array.copy() for array in frames[1:])], items))
        self.edge.sent.value += items
        self.attend()
        while len(self._backlog) > MAX_MESSAGES or self._backlog_is_too_large():
            dropped = self._backlog.popleft()[1]
            if not self.ended:  # Those are counted at the end.
                self.edge.sent.value -= dropped
                self._counters.add("dropped", dropped)

    def attend(self) -> None:
        super().attend()
        while self._backlog and self.send(self._backlog[0][0], wait=False):
            self._backlog.popleft()

    def end(self) -> None:
        """Nothing to do yet: the receiver may be waiting for this block to read its input."""

    def await_goodbye(self) -> None:
        while self._backlog and not self.ended:
            self.attend()
            self._read_reply(wait=bool(self._backlog))
        super().end()
        super().await_goodbye()
        self._counters.add("dropped", self.edge.sent.value - self.edge.taken.value)

    def _backlog_is_too_large(self) -> bool:
        earlier = list(self._backlog)[:-1]
        return sum(_size(frames) for frames, _ in earlier) > self._queue_bytes


class Receiver:
    """The receiving end, which connects."""

    def __init__(
        self,
        context: zmq.SyncContext,
        endpoint: str,
        edge: Edge,
        queue_bytes: int,
        switch: StopSwitch,
    ) -> None:
        self.socket = _open(context)
        self.socket.connect(endpoint)
        self.edge, self._array_queue, self._ended = edge, edge.array_queue, edge.ended
        self._queue_bytes = queue_bytes
        self._switch = switch
        self._owed = 0
        self.last_size = 0
        """The bytes that the last message takes to keep."""

    def replace_predecessor(self) -> None:
        """Tell the sender that what it had queued died with the last receiver."""
        if not self._ended.value:
            self.socket.send(_HELLO)

    @property
    def ended(self) -> bool:
        return bool(self._ended.value)

    def receive(self, wait: bool) -> Message | None:
        self._switch.raise_if_aborted()
        try:
            frames = self._receive(0 if wait else _NO_WAIT)
        except zmq.Again:
            return None
        message = _unframed(frames, self.edge.kinds)
        if isinstance(message, End):
            self.hang_up()
            return None
        size = _size(frames)
        self._repay(_charge(size, self._queue_bytes))
        self.last_size = size + _OBJECT_BYTES
        return message

    def hang_up(self) -> None:
        self._ended.value = 1
        with suppress(zmq.Again):  # This only wakes the sender, which may have gone.
            self.socket.send(_GOODBYE, _NO_WAIT)

    def close(self) -> None:
        self.socket.close(linger=_GOODBYE_MS * self._ended.value)

    def _receive(self, flags: int) -> list[Any]:
        if self._array_queue is not None:
            return [self.socket.recv(flags), *self._array_queue.popleft()]
        frames = [self.socket.recv(flags, copy=False)]
        while frames[-1].more:
            frames.append(self.socket.recv(copy=False))
        return frames

    def _repay(self, charge: int) -> None:
        self._owed += charge
        if self._owed >= self._queue_bytes // 4:
            self.socket.send(b"%d" % self._owed)
            self._owed = 0
