"""One run of a flowgraph: launches the workers, watches them and clears up."""

import logging
import math
import pickle
import queue
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Literal, NamedTuple

import zmq

from capastream.errors import BlockError, InputError
from capastream.runtime.adjustment import undeclared
from capastream.runtime.blas import one_blas_thread
from capastream.runtime.block import Block, Outcome
from capastream.runtime.counters import Checkpoint
from capastream.runtime.driver import call_hook
from capastream.runtime.edge import ArrayQueue, Edge
from capastream.runtime.hosts import Host, ProcessHost, ThreadHost
from capastream.runtime.paths import socket_folder
from capastream.runtime.ports import inputs_of, outputs_of
from capastream.runtime.switch import POLL_SECONDS, StopSwitch
from capastream.runtime.topology import Topology
from capastream.runtime.worker import Worker
from capastream.settings import Settings

log = logging.getLogger(__name__)

Transport = Literal["inproc", "ipc", "tcp"]
Place = Literal["process", "thread"]
_DRAIN_SECONDS = 0.9
_ABORT_SECONDS = 0.3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0


class _Request(NamedTuple):
    worker: Worker
    action: Literal["check", "adjust"]
    settings: dict[str, Any]
    answers: queue.SimpleQueue[int | str]


class Supervisor(threading.Thread):
    def __init__(
        self, topology: Topology, places: dict[Block, Place], transport: Transport, queue_bytes: int
    ) -> None:
        super().__init__(name="Flowgraph", daemon=True)
        self.switch = StopSwitch()
        self.flowing = threading.Event()
        self.finished = threading.Event()
        self.error: BaseException | None = None
        self.interrupted = False
        self.workers = {
            block: Worker(
                name,
                block,
                self.switch,
                queue_bytes,
                inputs_of(block),
                {output: topology.kinds(block, output) for output in outputs_of(block)},
            )
            for block, name in topology.names().items()
        }
        self._topology, self._transport = topology, transport
        self._apart = {
            block for block in self.workers if _has_own_process(block, places.get(block), transport)
        }
        for block in self._apart:
            self.workers[block].checkpoint = Checkpoint()
        self._events: queue.SimpleQueue[tuple[Host | None, str, Any]] = queue.SimpleQueue()
        self._hosts: dict[str, Host] = {}
        self._running = {worker.name for worker in self.workers.values()}
        self._starting = set(self._running)
        self._revivals: dict[str, float] = {}
        self._deaths: dict[str, tuple[float, float]] = {}
        self._requests: dict[int, _Request] = {}

    def run(self) -> None:
        try:
            with ExitStack() as stack:
                # Blocks are the unit of parallelism; BLAS threads would only fight them.
                stack.enter_context(one_blas_thread())
                self._wire(stack)
                self._context: zmq.SyncContext = zmq.Context()
                stack.callback(self._halt)
                # A source that connected while a process loads would begin with a backlog.
                first = self._apart if self._transport == "inproc" else None
                for block in first or self.workers:
                    self._launch(self.workers[block])
                self._watch()
        except BaseException as error:
            self.error = self.error or error
        finally:
            self._conclude()
            self._report_losses()
            self.finished.set()
            self.flowing.set()

    def _wire(self, stack: ExitStack) -> None:
        if self._transport == "ipc" or (self._transport == "inproc" and self._apart):
            folder = stack.enter_context(socket_folder())
        for number, connection in enumerate(self._topology.connections):
            producer, output, consumer, input = connection
            array_queue = None
            if self._transport == "tcp":
                endpoint = "tcp://127.0.0.1:*"
            elif self._transport == "ipc" or self._apart & {producer, consumer}:
                endpoint = f"ipc://{folder}/{number}"
            else:
                endpoint, array_queue = f"inproc://edge-{number}", ArrayQueue()
            edge = Edge(
                endpoint,
                output,
                input,
                kinds=self.workers[producer].output_kinds[output],
                origin=self._topology.origin(connection),
                drops="drop" in (producer.overflow, consumer.overflow),
                live=self._topology.is_live(producer),
                feedback=connection.port.feedback,
                coupled=self._topology.is_coupled(connection),
                array_queue=array_queue,
            )
            self.workers[producer].outputs.append(edge)
            self.workers[consumer].inputs.append(edge)

    def _launch(self, worker: Worker) -> None:
        host = (ProcessHost if worker.block in self._apart else ThreadHost)(
            worker, self._context, lambda *event: self._events.put(event)
        )
        self._hosts[worker.name] = host
        host.launch()

    def ask(
        self, block: Block, action: Literal["check", "adjust"], settings: dict[str, Any]
    ) -> int:
        """Have `block` check or change its settings. Any thread may call this."""
        answers: queue.SimpleQueue[int | str] = queue.SimpleQueue()
        self._events.put(
            (None, "request", _Request(self.workers[block], action, settings, answers))
        )
        while not self.finished.is_set():
            with suppress(queue.Empty):
                if isinstance(answer := answers.get(timeout=POLL_SECONDS), str):
                    raise InputError(answer)
                return answer
        raise InputError("the flowgraph has ended")

    def _watch(self) -> None:
        deadline = None
        while self._running:
            if self.switch.stopping:
                deadline = deadline or time.monotonic() + _DRAIN_SECONDS
                if not self.flowing.is_set():
                    return
                if time.monotonic() > deadline + max(block.stop_timeout for block in self.workers):
                    if self.error is None:  # A failure says for itself that the rest is lost.
                        names = ", ".join(sorted(self._running))
                        log.warning("stopped with data still queued at %s", names)
                    return
            for name, due in list(self._revivals.items()):
                if due < time.monotonic() and not self.switch.stopping:
                    del self._revivals[name]
                    self._launch(self._hosts[name].worker)
            with suppress(queue.Empty):
                host, event, detail = self._events.get(timeout=POLL_SECONDS)
                getattr(self, f"_on_{event}")(host, detail)

    def _on_ready(self, host: Host, endpoints: list[str]) -> None:
        for output, endpoint in zip(host.worker.outputs, endpoints, strict=True):
            output.endpoint = endpoint
        self._starting.discard(host.worker.name)
        if not self._starting & self._hosts.keys():
            for worker in self.workers.values():
                if worker.name not in self._hosts:
                    self._launch(worker)
        if self.flowing.is_set():
            self._release(host)
        elif not self._starting:
            for each in self._hosts.values():
                self._release(each)
            self.flowing.set()

    def _release(self, host: Host) -> None:
        host.tell([edge.endpoint for edge in host.worker.inputs])
        # They may have changed since a restarted block was sent to its process.
        self._tell_options(host)

    def _tell_options(self, host: Host) -> None:
        host.tell((None, "options", host.worker.block._block_state.output_options))

    def _on_failed(self, host: Host, error: BaseException) -> None:
        self.error = self.error or BlockError(host.worker.name, error)
        self.switch.stop()

    def _on_done(self, host: Host, _: object) -> None:
        self._running.discard(host.worker.name)
        self._refuse_requests(host, "has ended")

    def _on_died(self, host: Host, status: int) -> None:
        worker, now = host.worker, time.monotonic()
        if self.switch.stopping or not self.flowing.is_set():
            if not self.switch.stopping:
                self._on_failed(host, RuntimeError(f"its process died with status {status}"))
            self._on_done(host, None)
            return
        died, pause = self._deaths.get(worker.name, (-math.inf, 0.0))
        pause = min(2 * pause, _LONGEST_PAUSE) if now - died < 2 * _LONGEST_PAUSE else _FIRST_PAUSE
        self._deaths[worker.name], self._revivals[worker.name] = (now, pause), now + pause
        self._starting.add(worker.name)
        self._refuse_requests(host, "is restarting; try again")
        worker.counters.add("restarts")
        log.warning("%s died with status %d; restarting it in %.1f s", worker.name, status, pause)
        # No later message will carry a `gap` flag then.
        streams = [edge for edge in worker.inputs if not edge.feedback]
        if streams and all(edge.ended.value for edge in streams):
            log.warning("%s had read all its input, so its last results may be lost", worker.name)

    def _on_request(self, _: None, request: _Request) -> None:
        name = request.worker.name
        if not self._is_at_work(name):
            request.answers.put(f"{name} is not running just now; try again")
            return
        try:
            self._hosts[name].tell((id(request), request.action, request.settings))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            request.answers.put(f"the settings cannot be sent to the process of {name}: {error}")
        else:
            self._requests[id(request)] = request

    def _is_at_work(self, name: str) -> bool:
        return name in self._running and name not in self._starting and self.flowing.is_set()

    def _on_answer(self, _: Host, detail: tuple[int, int | str]) -> None:
        ticket, answer = detail
        worker, action, settings, answers = self._requests.pop(ticket)
        if action == "adjust" and not isinstance(answer, str):
            own = undeclared(worker.block)
            worker.undeclared |= {name: settings[name] for name in own if name in settings}
        answers.put(answer)

    def _on_settings(self, host: Host, detail: tuple[Settings, set[str]]) -> None:
        worker, (settings, names) = host.worker, detail
        if worker.block in self._apart:  # This copy is read back, and replaces one that is killed.
            worker.block.settings = settings
            worker.changed_names |= names
        for block in self._topology.negotiate():
            if self._is_at_work(name := self.workers[block].name):
                self._tell_options(self._hosts[name])

    def _refuse_requests(self, host: Host, reason: str) -> None:
        for ticket, request in list(self._requests.items()):
            if request.worker is host.worker:
                self._requests.pop(ticket).answers.put(f"{host.worker.name} {reason}")

    def _halt(self) -> None:
        hosts = self._hosts.values()
        self.switch.abort()
        deadline = time.monotonic() + _ABORT_SECONDS
        for host in hosts:
            if not host.join(max(0.0, deadline - time.monotonic())):
                host.kill()
        deadline = time.monotonic() + _ABORT_SECONDS
        stuck = [h.worker.name for h in hosts if not h.join(max(0.0, deadline - time.monotonic()))]
        if stuck:
            log.warning("%s did not return from its work, and was left behind", ", ".join(stuck))
        else:
            self._context.term()
        self._hosts.clear()

    def _conclude(self) -> None:
        outcome: Outcome = "cut short" if self.error or self.interrupted else "complete"
        if self.error is not None and isinstance(self.error.__cause__, InputError):
            outcome = "refused"
        for block, worker in self.workers.items():
            try:
                call_hook(block, "conclude", outcome)
            except Exception as error:
                self.error = self.error or BlockError(worker.name, error)

    def _report_losses(self) -> None:
        for worker in self.workers.values():
            stats = worker.counters.read()
            # Feedback on the last samples always comes after its receiver has ended.
            too_late = sum(edge.sent.value - edge.taken.value for edge in worker.outputs)
            losses = {
                "dropped": max(0, stats.dropped - too_late),
                "lost": stats.lost,
                "malformed": stats.malformed,
                "lost tags": stats.lost_tags,
            }
            if totals := ", ".join(f"{count} {name}" for name, count in losses.items() if count):
                log.warning(f"in all, {worker.name} counted %s", totals)


def must_stay_with_caller(block: Block) -> bool:
    """A sink does, since the caller wants its results."""
    return block.execution == "caller" or not outputs_of(block)


def _has_own_process(block: Block, place: Place | None, transport: Transport) -> bool:
    if place is not None:
        return place == "process"
    return transport != "inproc" and not must_stay_with_caller(block)
