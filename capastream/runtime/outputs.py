"""Sends what a block yields along the edges of the right output."""

import time
from collections.abc import Iterable
from typing import Any

from capastream.runtime.counters import Counters
from capastream.runtime.edge import FeedbackSender, Sender, framed
from capastream.runtime.ports import Output, names_of
from capastream.runtime.turns import Turn
from capastream.runtime.wire import Message, Notice

SETTINGS_TAG = "settings"


class Stopwatch:
    """Divides a block's time between its counters."""

    def __init__(self, counters: Counters) -> None:
        self._counters, self._mark = counters, time.perf_counter_ns()

    def charge(self, counter: str) -> None:
        now = time.perf_counter_ns()
        self._counters.add(counter, now - self._mark)
        self._mark = now


class Outputs:
    def __init__(
        self,
        senders: list[Sender],
        kinds: dict[str, tuple[type[Message], ...]],
        counters: Counters,
        turn: Turn,
    ) -> None:
        self._senders, self._kinds, self._counters, self._turn = senders, kinds, counters, turn
        self._by_port = {name: [s for s in senders if s.edge.output == name] for name in kinds}
        self._streams = [each for each in senders if not each.edge.feedback]
        self._feedback = [each for each in senders if each.edge.feedback]
        self._first = next(iter(kinds), "")
        self._changes: dict[str, dict[str, Any]] = {}
        """For each output, the new settings that its next message is to be tagged with."""
        self.stopwatch = Stopwatch(counters)

    @property
    def were_ended(self) -> bool:
        """Whether a predecessor passed on the end of the stream before it was killed."""
        return any(each.ended for each in self._streams)

    @property
    def are_read(self) -> bool:
        """False once feedback is all that it sends, and its receivers have ended."""
        return bool(self._streams) or not all(each.ended for each in self._feedback)

    def announce(self, changes: dict[str, Any]) -> None:
        self._changes = {name: self._changes.get(name, {}) | changes for name in self._kinds}

    def emit(self, yielded: Iterable[Output]) -> None:
        for each in yielded:
            port, message = self._addressed(each)
            if port is None:
                self._send(message, (), self._streams)
                continue
            if port in self._changes and (
                marked := message._marked(SETTINGS_TAG, self._changes[port])
            ):
                message = marked
                del self._changes[port]
            if senders := self._by_port[port]:
                self._send(message, self._kinds[port], senders)
        self.flush_feedback()
        self.stopwatch.charge("work_ns")

    def flush_feedback(self) -> None:
        for sender in self._feedback:
            sender.attend()

    def attend(self) -> None:
        for sender in self._senders:
            sender.attend()

    def end(self) -> None:
        for sender in self._senders:
            sender.end()

    def await_goodbyes(self) -> None:
        for sender in self._senders:
            sender.await_goodbye()

    def _addressed(self, yielded: Output) -> tuple[str | None, Message]:
        """A notice has no port, since it goes to all."""
        port, message = yielded if isinstance(yielded, tuple) else (self._first, yielded)
        kinds = self._kinds.get(port, ())
        if type(message) in kinds:
            return port, message
        if isinstance(message, Notice):
            return None, message
        if isinstance(yielded, tuple) and port not in self._kinds:
            raise TypeError(f"yielded to {port!r}, but its outputs are {list(self._kinds)}")
        emitter = f"its output {port!r}" if len(self._kinds) > 1 else "it"
        raise TypeError(
            f"yielded {type(message).__name__}, but {emitter} emits {names_of(kinds) or 'nothing'}"
        )

    def _send(
        self, message: Message, kinds: tuple[type[Message], ...], senders: list[Sender]
    ) -> None:
        frames, items = framed(message, kinds), message.items
        self.stopwatch.charge("work_ns")
        self._counters.add("items_out", items)
        for sender in senders:
            if isinstance(sender, FeedbackSender):
                sender.offer(frames, items)
                continue
            if self._turn.held and sender.full:
                self._turn.give_up()
            if not sender.send(frames, wait=not sender.edge.drops):
                self._counters.add("dropped", items)
        self.stopwatch.charge("output_wait_ns")
