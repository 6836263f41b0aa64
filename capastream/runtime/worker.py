"""The loop that drives one block, in whichever thread or process holds it."""

import os
import queue
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Any

import zmq

from capastream.runtime.adjustment import shown
from capastream.runtime.block import Block, Source
from capastream.runtime.counters import Checkpoint, Counters
from capastream.runtime.driver import Delivery, Driver, settings_class
from capastream.runtime.edge import Edge, FeedbackSender, Receiver, Sender
from capastream.runtime.inputs import Inputs
from capastream.runtime.outputs import Outputs
from capastream.runtime.ports import Port
from capastream.runtime.switch import POLL_SECONDS, Aborted, StopSwitch
from capastream.runtime.turns import Turn
from capastream.runtime.wire import Message, Notice
from capastream.settings import Settings, changed, declarations, values_of


@dataclass
class Link:
    """A worker's line to its flowgraph.

    It reports "ready" with its bound endpoints, "failed" with an error, "settings" when those have
    changed, and "answer" with a ticket and a result. Its first order is its inputs' endpoints. The
    rest are (ticket, action, detail), to "check" or "adjust" settings or to take new "options".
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
    input_ports: dict[str, Port]
    output_kinds: dict[str, tuple[type[Message], ...]]
    inputs: list[Edge] = field(default_factory=list)
    outputs: list[Edge] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)
    checkpoint: Checkpoint | None = None
    changed_names: set[str] = field(default_factory=set)
    undeclared: dict[str, Any] = field(default_factory=dict)
    """What has been changed while running, for a restarted block to take up: the declared
    settings' names, and the values of those that only its `adjust` knows."""

    @property
    def has_settings(self) -> bool:
        return settings_class(type(self.block)) is not Settings

    def run(self, context: zmq.SyncContext, link: Link) -> None:
        block, state = self.block, self.block._block_state
        state.switch, state.counters = self.switch, self.counters
        if self.checkpoint is not None:
            state.shared_checkpoint = self.checkpoint
            state.checkpoint = self.checkpoint.load(default=state.checkpoint)
        self._link, self._turn, self._driver = link, Turn(), Driver(block)
        _wait_turn_when_woken()
        try:
            with ExitStack() as stack:
                senders = [
                    stack.enter_context(closing(self._sender(context, edge)))
                    for edge in self.outputs
                ]
                stack.callback(block.close)
                block.start()
                self._take_up_changes()
                link.report("ready", [sender.endpoint for sender in senders])
                receivers = [
                    stack.enter_context(closing(self._receiver(context, edge, endpoint)))
                    for edge, endpoint in zip(self.inputs, self._await_inputs(), strict=True)
                ]
                turn = self._turn if block.execution == "cooperative" else None
                self._stream_and_drain(
                    Inputs(receivers, self.input_ports, block.patience, self.counters, turn),
                    Outputs(senders, self.output_kinds, self.counters, self._turn),
                )
        except Aborted:
            pass
        except BaseException as error:
            link.report("failed", error)
        finally:
            self._turn.give_up()
            state.latest = None

    def _sender(self, context: zmq.SyncContext, edge: Edge) -> Sender:
        if edge.feedback:
            return FeedbackSender(context, edge, self.queue_bytes, self.switch, self.counters)
        return Sender(context, edge, self.queue_bytes, self.switch)

    def _receiver(self, context: zmq.SyncContext, edge: Edge, endpoint: str) -> Receiver:
        receiver = Receiver(context, endpoint, edge, self.queue_bytes, self.switch)
        if self.counters.read().restarts:
            receiver.replace_predecessor()
        return receiver

    def _take_up_changes(self) -> None:
        self._reported = self.block.settings if self.has_settings else None
        if self.changed_names:
            self.block.apply_settings(self.changed_names)
        if self.undeclared:
            self.block.adjust(**self.undeclared)

    def _await_inputs(self) -> list[str]:
        while True:
            self.switch.raise_if_aborted()
            with suppress(queue.Empty):
                return list(self._link.orders.get(timeout=POLL_SECONDS))

    def _stream_and_drain(self, inputs: Inputs, outputs: Outputs) -> None:
        try:
            if not outputs.were_ended:
                self._stream(inputs, outputs)
        except Exception as error:
            # Carry on to the drain, so that results already computed still come out.
            self.switch.stop()
            self._link.report("failed", error)
        self._turn.give_up()
        outputs.end()
        inputs.drain()
        outputs.await_goodbyes()

    def _stream(self, inputs: Inputs, outputs: Outputs) -> None:
        if isinstance(self.block, Source):
            self._generate(self.block, inputs, outputs)
        for delivery in inputs:
            outputs.stopwatch.charge("input_wait_ns")
            self._take_orders(outputs)
            if delivery is None:
                outputs.attend()
            else:
                self._handle(delivery, outputs)
        outputs.emit(self.block.finish() or ())

    def _handle(self, delivery: Delivery, outputs: Outputs) -> None:
        self.counters.add("items_in", delivery.message.items)
        outputs.emit(self._driver.handle(delivery))
        self._report_settings(outputs)

    def _generate(self, source: Source, inputs: Inputs, outputs: Outputs) -> None:
        state, own_thread, is_serving = source._block_state, threading.get_ident(), False

        def serve() -> bool:
            nonlocal is_serving
            if threading.get_ident() == own_thread and not is_serving:
                is_serving = True
                try:
                    self._take_orders(outputs)
                    for delivery in inputs.feedback():
                        self._handle(delivery, outputs)
                    outputs.flush_feedback()
                finally:
                    is_serving = False
            return outputs.are_read

        state.between_messages, yielded = serve, source.generate()
        try:
            for each in yielded:
                outputs.emit([each])
                if isinstance(each, Message) and not isinstance(each, Notice):
                    state.latest = each
                if source.stopping:
                    break
        finally:
            state.between_messages = None
            if isinstance(yielded, Generator):
                yielded.close()

    def _take_orders(self, outputs: Outputs) -> None:
        while not self._link.orders.empty():
            ticket, action, detail = self._link.orders.get()
            if action == "options":
                self.block._block_state.output_options = detail
                continue
            answer: int | str
            try:
                answer = self._check(detail) if action == "check" else self.block.adjust(**detail)
            except (ValueError, TypeError) as error:
                answer = str(error)
            except Exception as error:  # No request, however odd, may end the stream.
                answer = f"{type(error).__name__}: {error}"
            self._report_settings(outputs)
            self._link.report("answer", (ticket, answer or 0))

    def _check(self, changes: dict[str, Any]) -> int:
        declared = declarations(settings_class(type(self.block)))
        if own := {name: value for name, value in changes.items() if name in declared}:
            self.block.check_settings(changed(self.block.settings, own))
        return 0

    def _report_settings(self, outputs: Outputs) -> None:
        """A block may also have called its own `adjust`, as on feedback."""
        if self._reported is None or self.block.settings is self._reported:
            return
        before, self._reported = values_of(self._reported), self.block.settings
        changes = {}
        for name, value in values_of(self._reported).items():
            if shown(value) != shown(before[name]):
                changes[name] = shown(value)
        if changes:
            self._link.report("settings", (self._reported, set(changes)))
            outputs.announce({f"{self.name}.{name}": value for name, value in changes.items()})


def _wait_turn_when_woken() -> None:
    """Keep this thread from interrupting the one that sent it a message, whose caches are warm."""
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
