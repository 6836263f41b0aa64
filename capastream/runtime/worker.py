"""The loop that drives one block, in whichever thread or process holds it."""

import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Any

import zmq

from capastream.runtime.block import Block, Source
from capastream.runtime.counters import Counters
from capastream.runtime.edge import Edge, InputPort, OutputPort
from capastream.runtime.merge import Merge, MergedPorts
from capastream.runtime.switch import POLL_SECONDS, Aborted, StopSwitch
from capastream.runtime.turns import Turn
from capastream.runtime.wire import Message, Stall, encode


@dataclass
class Link:
    """A worker's line to its flowgraph.

    It reports "ready" with its bound endpoints, "failed" with an error, and "adjusted" with an
    answer. Its first order is its inputs' endpoints, and the rest are (ticket, settings).
    """

    report: Callable[[str, Any], None]
    orders: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)


@dataclass
class Worker:
    """A block with its place in the graph."""

    name: str
    block: Block
    switch: StopSwitch
    queue_bytes: int
    input_kind: type[Message] | None = None
    inputs: dict[str, Edge] = field(default_factory=dict)
    """By the origin that each gives its messages, if there are several."""
    outputs: list[Edge] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)
    adjustments: dict[str, Any] = field(default_factory=dict)
    """What has been changed while running, for a restarted block to take up."""

    def run(self, context: zmq.SyncContext, link: Link) -> None:
        self.block._switch, self.block._counters = self.switch, self.counters
        self._turn = Turn()
        _wait_turn_when_woken()
        try:
            with ExitStack() as stack:
                limits = self.queue_bytes, self.switch
                output_ports = [
                    stack.enter_context(closing(OutputPort(context, edge, *limits)))
                    for edge in self.outputs
                ]
                stack.callback(self.block.close)
                self.block.start()
                if self.adjustments:
                    self.block.adjust(**self.adjustments)
                link.report("ready", [output_port.endpoint for output_port in output_ports])
                ports = {}
                for name, endpoint in self._await_inputs(link).items():
                    assert self.input_kind is not None
                    port = InputPort(context, endpoint, self.inputs[name], self.input_kind, *limits)
                    ports[name] = stack.enter_context(closing(port))
                    if self.block.restarted:
                        port.replace_predecessor()
                self._stream_and_drain(self._messages(ports), output_ports, link)
        except Aborted:
            pass
        except BaseException as error:
            link.report("failed", error)
        finally:
            self._turn.give_up()

    def _messages(self, ports: dict[str, InputPort]) -> Iterable[Message | None]:
        if isinstance(self.block, Merge):
            live = {name for name, edge in self.inputs.items() if edge.live}
            return MergedPorts(ports, live, self.block.patience)
        port = next(iter(ports.values()), None)
        if port is None:
            return ()
        return self._in_turns(port) if self.block._takes_turns else port

    def _in_turns(self, port: InputPort) -> Iterator[Message | None]:
        while not port.ended:
            if not self._turn.held or (message := port.receive(wait=False)) is None:
                self._turn.give_up()
                message = None if port.ended else port.receive(wait=True)
            if message is None:
                yield None
                continue
            self._turn.begin_message()
            yield message
            self._turn.end_message()

    def _await_inputs(self, link: Link) -> dict[str, str]:
        while True:
            self.switch.raise_if_aborted()
            with suppress(queue.Empty):
                return dict(link.orders.get(timeout=POLL_SECONDS))

    def _stream_and_drain(
        self, messages: Iterable[Message | None], output_ports: list[OutputPort], link: Link
    ) -> None:
        try:
            # A block that was killed after passing on the end of the stream has nothing to add.
            if not any(output_port.ended for output_port in output_ports):
                self._stream(messages, output_ports, link)
        except Exception as error:
            # Carry on to the drain, so that results already computed still come out.
            self.switch.stop()
            link.report("failed", error)
        self._turn.give_up()
        for output_port in output_ports:
            output_port.end()
        for _ in messages:
            pass
        self._turn.give_up()
        for output_port in output_ports:
            output_port.await_goodbye()

    def _stream(
        self, messages: Iterable[Message | None], output_ports: list[OutputPort], link: Link
    ) -> None:
        self._mark = time.perf_counter_ns()
        if isinstance(self.block, Source):
            self._generate(self.block, output_ports, link)
        for message in messages:
            self._charge("input_wait_ns")
            self._take_orders(link)
            if isinstance(message, Stall):
                self._emit([*self.block._handle(message), message], output_ports)
            elif message is not None:
                self.counters.add("items_in", message.items)
                self._emit(self.block._handle(message), output_ports)
            else:
                for output_port in output_ports:
                    output_port.attend()
        self._emit(self.block.finish() or (), output_ports)

    def _generate(self, source: Source, output_ports: list[OutputPort], link: Link) -> None:
        own_thread = threading.get_ident()

        def take_orders() -> None:
            if threading.get_ident() == own_thread:
                self._take_orders(link)

        source._between_messages, messages = take_orders, source.generate()
        try:
            for message in messages:
                self._emit([message], output_ports)
                if source.stopping:
                    break
        finally:
            source._between_messages = None
            if isinstance(messages, Generator):
                messages.close()

    def _take_orders(self, link: Link) -> None:
        while not link.orders.empty():
            ticket, settings = link.orders.get()
            answer: int | str
            try:
                answer = self.block.adjust(**settings) or 0
            except (ValueError, TypeError) as error:
                answer = str(error)
            except Exception as error:  # No request, however odd, may end the stream.
                answer = f"{type(error).__name__}: {error}"
            link.report("adjusted", (ticket, answer))

    def _emit(self, messages: Iterable[Message], output_ports: list[OutputPort]) -> None:
        for message in messages:
            if type(message) not in (self.block.emits, Stall):
                declared = getattr(self.block.emits, "__name__", "nothing")
                raise TypeError(f"yielded {type(message).__name__}, but it emits {declared}")
            frames = encode(message)
            self._charge("work_ns")
            self.counters.add("items_out", message.items)
            for output_port, output in zip(output_ports, self.outputs, strict=True):
                if self._turn.held and output_port.full:
                    self._turn.give_up()
                if not output_port.send(frames, wait=not output.drops):
                    self.counters.add("dropped", message.items)
            self._charge("output_wait_ns")
        self._charge("work_ns")

    def _charge(self, counter: str) -> None:
        now = time.perf_counter_ns()
        self.counters.add(counter, now - self._mark)
        self._mark = now


def _wait_turn_when_woken() -> None:
    """Keep this thread from interrupting the one that sent it a message, whose caches are warm."""
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
