"""The flowgraph that users build and run."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, Self, get_args

from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block
from capastream.runtime.chain import Chain, blocks_of
from capastream.runtime.counters import BlockStats
from capastream.runtime.supervisor import Supervisor, Transport
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.topology import Topology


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
        self._supervisor: Supervisor | None = None
        self.interrupted = False
        """Whether Ctrl-C or SIGTERM stopped the graph."""

    def connect(self, *blocks: Block | Chain) -> Self:
        """Join `blocks` in a chain. Start another chain from any of them to fan out."""
        if self._supervisor is not None:
            raise InputError("the flowgraph has started; connect its blocks before that")
        if len(blocks) < 2 and not (blocks and isinstance(blocks[0], Chain)):
            raise InputError("connect takes two blocks or more")
        rows = list(map(blocks_of, blocks))
        for before, row in pairwise([[], *rows]):
            if before:
                self._topology.add(before[-1], row[0])
            for edge in pairwise(row):
                if edge not in self._topology.edges:  # A chain that fans out is named again.
                    self._topology.add(*edge)
        return self

    def start(self) -> None:
        """Start every block, and return once data flows."""
        if self._supervisor is not None:
            raise InputError("a flowgraph runs once; build another to run again")
        self._topology.check_complete()
        self._topology.mark_live_blocks()
        self._topology.introduce_consumers()
        self._load()
        supervisor = Supervisor(self._topology, self._transport, self._queue_bytes)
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
        self._load()  # While Ctrl-C can still interrupt a compilation.
        with self._stopping_on_signals():
            self.start()
            self.wait()

    def adjust(self, /, **settings: Any) -> int:
        """Change blocks' settings while they run, and return the sample index they hold from."""
        if self._supervisor is None:
            raise InputError("the flowgraph has not started; give its blocks the settings")
        workers = self._supervisor.workers.values()
        known = sorted({name for worker in workers for name in worker.block.adjustable})
        if not settings or settings.keys() - set(known):
            asked = ", ".join(sorted(settings.keys() - set(known))) or "nothing"
            raise InputError(f"cannot change {asked}; choose from {', '.join(known)}")
        since, changed = 0, list[str]()
        for worker in workers:
            if own := {
                name: settings[name] for name in worker.block.adjustable if name in settings
            }:
                try:
                    since = max(since, self._supervisor.adjust(worker, own))
                except InputError as error:
                    done = f" (but {', '.join(changed)} did change)" if changed else ""
                    raise InputError(f"{error}{done}") from None
                changed += own
        return since

    def edges(self) -> list[tuple[str, str]]:
        """The names of the blocks at each edge's two ends."""
        names = self._topology.names()
        return [(names[first], names[second]) for first, second in self._topology.edges]

    def stats(self) -> dict[str, BlockStats]:
        """Each block's counts and times so far, by name."""
        workers = self._supervisor.workers.values() if self._supervisor else ()
        return {worker.name: worker.counters.read() for worker in workers}

    def _load(self) -> None:
        for block in self._topology.names():
            block._load()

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
