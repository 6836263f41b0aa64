"""The loop that drives one block, in whichever thread or process holds it."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import zmq

from capastream.runtime.block import Block, Source
from capastream.runtime.counters import Counters
from capastream.runtime.edge import Inlet, Outlet
from capastream.runtime.switch import Aborted, StopSwitch
from capastream.runtime.wire import Message, encode


@dataclass
class Output:
    endpoint: str
    drops: bool


@dataclass
class Worker:
    """A block with its place in the graph."""

    name: str
    block: Block
    switch: StopSwitch
    queue_bytes: int
    input_kind: type[Message] | None = None
    outputs: list[Output] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)

    def run(
        self,
        context: zmq.SyncContext,
        ready: Callable[[list[str]], str],
        failed: Callable[[BaseException], None],
    ) -> None:
        """Run to the end. `ready` trades the bound endpoints for the input's, at the start."""
        self.block._switch, self.block._counters = self.switch, self.counters
        try:
            with ExitStack() as stack:
                outlets = [
                    stack.enter_context(
                        closing(Outlet(context, output.endpoint, self.queue_bytes, self.switch))
                    )
                    for output in self.outputs
                ]
                stack.callback(self.block.close)
                self.block.start()
                endpoint = ready([outlet.endpoint for outlet in outlets])
                inlet = None
                if self.input_kind is not None:
                    inlet = Inlet(context, endpoint, self.input_kind, self.queue_bytes, self.switch)
                    stack.callback(inlet.close)
                self._stream_and_drain(inlet, outlets, failed)
        except Aborted:
            pass
        except BaseException as error:
            failed(error)

    def _stream_and_drain(
        self, inlet: Inlet | None, outlets: list[Outlet], failed: Callable[[BaseException], None]
    ) -> None:
        try:
            self._stream(inlet, outlets)
        except Exception as error:
            # Carry on to the drain, so that results already computed still come out.
            self.switch.stop()
            failed(error)
        for outlet in outlets:
            outlet.end()
        while inlet is not None and inlet.receive() is not None:
            pass
        for outlet in outlets:
            outlet.await_goodbye()

    def _stream(self, inlet: Inlet | None, outlets: list[Outlet]) -> None:
        self._mark = time.perf_counter_ns()
        if isinstance(self.block, Source):
            for output in self.block.generate():
                self._emit([output], outlets)
                if self.switch.stopping:
                    break
        while inlet is not None and (message := inlet.receive()) is not None:
            self._charge("input_wait_ns")
            self.counters.add("items_in", message.items)
            self._emit(self.block._handle(message), outlets)
        self._emit(self.block.finish() or (), outlets)

    def _emit(self, messages: Iterable[Message], outlets: list[Outlet]) -> None:
        for message in messages:
            if type(message) is not self.block.emits:
                declared = getattr(self.block.emits, "__name__", "nothing")
                raise TypeError(f"yielded {type(message).__name__}, but it emits {declared}")
            frames = encode(message)
            self._charge("work_ns")
            self.counters.add("items_out", message.items)
            for outlet, output in zip(outlets, self.outputs, strict=True):
                if not outlet.send(frames, wait=not output.drops):
                    self.counters.add("dropped", message.items)
            self._charge("output_wait_ns")
        self._charge("work_ns")

    def _charge(self, counter: str) -> None:
        now = time.perf_counter_ns()
        self.counters.add(counter, now - self._mark)
        self._mark = now
