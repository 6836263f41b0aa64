"""The flowgraph that users build and run."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, Literal, Self, get_args

from capastream.errors import InputError, check_numbers
from capastream.runtime import diagram
from capastream.runtime.adjustment import distribute, explained, named
from capastream.runtime.block import Block
from capastream.runtime.chain import Chain, blocks_of
from capastream.runtime.counters import BlockStats
from capastream.runtime.driver import call_hook, settings_class
from capastream.runtime.ports import Terminal, inputs_of, outputs_of
from capastream.runtime.supervisor import Place, Supervisor, Transport, must_stay_with_caller
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.topology import Topology
from capastream.settings import Settings, values_of


class Flowgraph:
    """Blocks joined by ZeroMQ queues. `connect` them, and then `run`.

    Parameters
    ----------
    transport : "inproc", "ipc" or "tcp"
        The first runs blocks as threads. The others give each its own process, except sinks, and
        need the script's work under `if __name__ == "__main__":`.
    queue_bytes : int
        The most that a queue holds, besides one message.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7)
    >>> graph = cs.Flowgraph().connect(cs.FrontEnd(cs.Scene(ring, duration=0.1)), cs.Collector())
    >>> graph.run()
    >>> graph.stats()["Collector"].items_in
    1000
    """

    def __init__(self, transport: Transport = "inproc", *, queue_bytes: int = 16 << 20) -> None:
        if transport not in get_args(Transport):
            raise InputError(f"unknown transport {transport!r}; use 'inproc', 'ipc' or 'tcp'")
        check_numbers(queue_bytes=queue_bytes)
        if queue_bytes < 1:
            raise InputError(f"queue_bytes must be positive, not {queue_bytes}")
        self._transport = transport
        self._queue_bytes = int(queue_bytes)
        self._topology = Topology()
        self._places: dict[Block, Place] = {}
        self._supervisor: Supervisor | None = None
        self._adjusting = threading.Lock()
        self.interrupted = False
        """Whether Ctrl-C or SIGTERM stopped the graph."""

    def connect(self, *blocks: Block | Chain | Terminal) -> Self:
        """Join `blocks` in a chain. Start another chain from any of them to fan out.

        `block["name"]` chooses a port. Otherwise it is the first output, and the first input that
        accepts what that emits.
        """
        self._check_not_started("connect")
        if len(blocks) < 2 and not (blocks and isinstance(blocks[0], Chain)):
            raise InputError("connect takes two blocks or more")
        topology, before = self._topology, None
        for number, given in enumerate(blocks):
            row = blocks_of(given.block if isinstance(given, Terminal) else given)
            input, output = _ports_named(given, row, number > 0, number < len(blocks) - 1)
            if before is not None:
                topology.add(topology.resolve(*before, row[0], input))
            for producer, consumer in pairwise(row):
                inner = topology.resolve(producer, None, consumer, None)
                if inner not in topology.connections:  # A chain that fans out is named again.
                    topology.add(inner)
            before = row[-1], output
        return self

    def place(self, block: Block | Chain, where: Place) -> Self:
        """Run a block in a "process" of its own or a "thread", whatever the transport."""
        self._check_not_started("place")
        if where not in get_args(Place):
            raise InputError(f"a block is placed in a 'process' or a 'thread', not {where!r}")
        for each in blocks_of(block):
            if where == "process" and must_stay_with_caller(each):
                raise InputError(f"{type(each).__name__} must stay in the caller's process")
            self._places[each] = where
        return self

    def start(self) -> None:
        """Start every block, and return once data flows."""
        if self._supervisor is not None:
            raise InputError("a flowgraph runs once; build another to run again")
        self._topology.check_complete()
        for block in self._topology.blocks:
            block._block_state.is_live = self._topology.is_live(block)
        self._topology.negotiate()
        self._warm_up()
        supervisor = Supervisor(self._topology, self._places, self._transport, self._queue_bytes)
        self._supervisor = supervisor
        with self._stopping_on_signals():
            supervisor.start()
            while not supervisor.flowing.wait(POLL_SECONDS):
                pass
        if supervisor.finished.is_set():
            self.wait()

    def stop(self) -> None:
        """End the sources, and give queued data a moment to drain. Any thread may call this."""
        if self._supervisor is not None:
            self._supervisor.switch.stop()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the graph to end, and say whether it has. A block's failure is raised here."""
        if self._supervisor is None:
            raise InputError("the flowgraph has not started; call start or run")
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with self._stopping_on_signals():
            while self._supervisor.is_alive():
                remaining = deadline - time.monotonic()
                if remaining <= 0:
                    return False
                self._supervisor.join(min(remaining, POLL_SECONDS))
        if self._supervisor.error is not None:
            raise self._supervisor.error
        return True

    def run(self) -> None:
        """Start, and wait for the end of the stream, a failure, Ctrl-C or SIGTERM."""
        self._warm_up()  # While Ctrl-C can still interrupt a compilation.
        with self._stopping_on_signals():
            self.start()
            self.wait()

    def adjust(self, block: Block | Chain | str | None = None, /, **settings: Any) -> int:
        """Change live settings, and return the sample index that they hold from.

        They are for `block`, which can be given by name, or else for whichever block has them. A
        key can also name its own block, as "Tracker2.coast". All are checked before any changes.
        """
        if (supervisor := self._supervisor) is None:
            raise InputError("the flowgraph has not started; give its blocks the settings")
        changes = distribute(settings, self._chosen(block))
        since, done = 0, list[str]()
        with self._adjusting:
            for each, own in changes.items():
                supervisor.ask(each, "check", own)
            for each, own in changes.items():
                try:
                    since = max(since, supervisor.ask(each, "adjust", own))
                except InputError as error:
                    partly = f" (but {', '.join(done)} did change)" if done else ""
                    raise InputError(f"{error}{partly}") from None
                done += own
        return since

    def settings(self, block: Block | Chain | str | None = None) -> dict[str, Any]:
        """The present settings of `block` by name, or of all blocks as "Tracker.coast"."""
        chosen, found = self._chosen(block), dict[str, Any]()
        for each, name in chosen.items():
            values = {} if settings_class(type(each)) is Settings else values_of(each.settings)
            if self._supervisor is not None:
                values |= self._supervisor.workers[each].undeclared
            prefix = "" if isinstance(block, Block | str) else f"{name}."
            found |= {prefix + key: value for key, value in values.items()}
        return found

    def describe(self, format: Literal["mermaid", "dot"] = "mermaid") -> str:
        """The graph as the text of a Mermaid or Graphviz diagram. Feedback is dashed."""
        if format not in ("mermaid", "dot"):
            raise InputError(f"a graph is described as 'mermaid' or 'dot', not {format!r}")
        return (diagram.mermaid if format == "mermaid" else diagram.dot)(self._topology)

    def edges(self) -> list[tuple[str, str]]:
        """The names of the blocks at the two ends of each edge, feedback aside."""
        names, connections = self._topology.names(), self._topology.connections
        return [(names[c.producer], names[c.consumer]) for c in connections if not c.port.feedback]

    def stats(self) -> dict[str, BlockStats]:
        """Each block's counts and times so far, by name."""
        workers = self._supervisor.workers.values() if self._supervisor else ()
        return {worker.name: worker.counters.read() for worker in workers}

    def _explained_settings(self) -> dict[str, dict[str, Any]]:
        return {
            f"{name}.{key}": entry
            for block, name in self._topology.names().items()
            for key, entry in explained(block, self.settings(block)).items()
        }

    def _check_not_started(self, action: str) -> None:
        if self._supervisor is not None:
            raise InputError(f"the flowgraph has started; {action} its blocks before that")

    def _chosen(self, block: Block | Chain | str | None) -> dict[Block, str]:
        names = self._topology.names()
        if block is None:
            return names
        blocks = [named(block, names)] if isinstance(block, str) else blocks_of(block)
        if strangers := [type(each).__name__ for each in blocks if each not in names]:
            raise InputError(f"this {strangers[0]} is not in the flowgraph")
        return {each: names[each] for each in blocks}

    def _warm_up(self) -> None:
        for block in self._topology.blocks:
            call_hook(block, "warm_up")

    @contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(*_: object) -> None:
            self.interrupted = True
            if self._supervisor is not None:
                self._supervisor.interrupted = True
            self.stop()

        previous = {sig: signal.signal(sig, interrupt) for sig in (signal.SIGINT, signal.SIGTERM)}
        try:
            if self.interrupted:
                interrupt()
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


def _ports_named(
    given: Block | Chain | Terminal, row: list[Block], is_fed: bool, feeds: bool
) -> tuple[str | None, str | None]:
    """The input and the output that `given` names. Between two blocks, it can be either."""
    if not isinstance(given, Terminal):
        return None, None
    name = given.port
    if not (is_fed and feeds):
        return (name, None) if is_fed else (None, name)
    inputs, outputs = inputs_of(row[0]), outputs_of(row[-1])
    if name not in inputs | outputs:
        known = ", ".join(inputs | outputs)
        raise InputError(f"{type(given.block).__name__} has no port {name!r}, only {known}")
    return name if name in inputs else None, name if name in outputs else None
