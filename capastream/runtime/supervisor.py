"""One run of a flowgraph: launches the workers, watches them and clears up."""

import logging
import math
import queue
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Literal

import zmq

from capastream.errors import BlockError, InputError
from capastream.runtime.blas import one_blas_thread
from capastream.runtime.block import Outcome
from capastream.runtime.edge import ArrayQueue, Edge
from capastream.runtime.hosts import Host, ProcessHost, ThreadHost
from capastream.runtime.paths import socket_folder
from capastream.runtime.switch import POLL_SECONDS, StopSwitch
from capastream.runtime.topology import Topology
from capastream.runtime.worker import Worker

log = logging.getLogger(__name__)

Transport = Literal["inproc", "ipc", "tcp"]
_DRAIN_SECONDS = 0.9
_ABORT_SECONDS = 0.3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_Request = tuple[Worker, dict[str, Any], queue.SimpleQueue[int | str]]


class Supervisor(threading.Thread):
    def __init__(self, topology: Topology, transport: Transport, queue_bytes: int) -> None:
        super().__init__(name="Flowgraph", daemon=True)
        self.switch = StopSwitch()
        self.flowing = threading.Event()
        self.finished = threading.Event()
        self.error: BaseException | None = None
        self.interrupted = False
        self.workers = {
            block: Worker(name, block, self.switch, queue_bytes)
            for block, name in topology.names().items()
        }
        self._transport = transport
        self._apart = {block for block in self.workers if block._stands_apart}
        self._edges = list(zip(topology.edges, topology.origins(), strict=True))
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
                for block in self._apart or self.workers:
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
        if self._transport == "ipc" or self._apart:
            folder = stack.enter_context(socket_folder())
        for number, ((producer, consumer), origin) in enumerate(self._edges):
            drops, array_queue = "drop" in (producer.overflow, consumer.overflow), None
            if self._transport == "tcp":
                endpoint = "tcp://127.0.0.1:*"
            elif self._transport == "ipc" or self._apart & {producer, consumer}:
                endpoint = f"ipc://{folder}/{number}"
            else:
                endpoint, array_queue = f"inproc://edge-{number}", ArrayQueue()
            edge = Edge(endpoint, drops, producer._input_is_live, array_queue)
            self.workers[producer].outputs.append(edge)
            self.workers[consumer].inputs[origin] = edge
            self.workers[consumer].input_kind = producer.emits

    def _launch(self, worker: Worker) -> None:
        # Sinks stay with the caller, who wants their results.
        block = worker.block
        here = self._transport == "inproc" or block.emits is None or block._stays_with_caller
        host = (ThreadHost if here and block not in self._apart else ProcessHost)(
            worker, self._context, lambda *event: self._events.put(event)
        )
        self._hosts[worker.name] = host
        host.launch()

    def adjust(self, worker: Worker, settings: dict[str, Any]) -> int:
        """Have `worker` change its settings. Any thread may call this."""
        answers: queue.SimpleQueue[int | str] = queue.SimpleQueue()
        self._events.put((None, "adjust", (worker, settings, answers)))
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
                if time.monotonic() > deadline + self._leaving_seconds():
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

    def _leaving_seconds(self) -> float:
        return max(block._leaving_seconds for block in self.workers)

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
        host.tell({name: edge.endpoint for name, edge in host.worker.inputs.items()})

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
        if worker.inputs and all(edge.ended.value for edge in worker.inputs.values()):
            log.warning("%s had read all its input, so its last results may be lost", worker.name)

    def _on_adjust(self, _: None, request: _Request) -> None:
        name = request[0].name
        if name in self._starting or name not in self._running or not self.flowing.is_set():
            request[2].put(f"{name} is not running just now; try again")
        else:
            self._requests[id(request)] = request
            self._hosts[name].tell((id(request), request[1]))

    def _on_adjusted(self, _: Host, detail: tuple[int, int | str]) -> None:
        worker, settings, answers = self._requests.pop(detail[0])
        if not isinstance(detail[1], str):
            worker.adjustments.update(settings)
        answers.put(detail[1])

    def _refuse_requests(self, host: Host, reason: str) -> None:
        for ticket, request in list(self._requests.items()):
            if request[0] is host.worker:
                self._requests.pop(ticket)[2].put(f"{host.worker.name} {reason}")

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
                block._conclude(outcome)
            except Exception as error:
                self.error = self.error or BlockError(worker.name, error)

    def _report_losses(self) -> None:
        for worker in self.workers.values():
            stats = worker.counters.read()
            losses = {"dropped": stats.dropped, "lost": stats.lost, "malformed": stats.malformed}
            if totals := ", ".join(f"{count} {name}" for name, count in losses.items() if count):
                log.warning(f"in all, {worker.name} counted %s", totals)
