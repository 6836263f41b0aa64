"""One run of a flowgraph: launches the workers, watches them and clears up."""

import logging
import queue
import tempfile
import threading
import time
from contextlib import ExitStack
from typing import Any, Literal

import zmq
from threadpoolctl import threadpool_limits

from capastream.errors import BlockError
from capastream.runtime.hosts import Host, ProcessHost, ThreadHost
from capastream.runtime.switch import POLL_SECONDS, StopSwitch
from capastream.runtime.topology import Topology
from capastream.runtime.worker import Output, Worker

log = logging.getLogger(__name__)

Transport = Literal["inproc", "ipc", "tcp"]
_DRAIN_SECONDS = 0.9
_ABORT_SECONDS = 0.3


class Supervisor(threading.Thread):
    def __init__(self, topology: Topology, transport: Transport, queue_bytes: int) -> None:
        super().__init__(name="Flowgraph", daemon=True)
        self.switch = StopSwitch()
        self.flowing = threading.Event()
        self.finished = threading.Event()
        self.error: BaseException | None = None
        self.workers = {
            block: Worker(name, block, self.switch, queue_bytes)
            for block, name in topology.names().items()
        }
        self._transport = transport
        self._edges = list(topology.edges)
        self._inputs: dict[str, Output] = {}
        self._events: queue.SimpleQueue[tuple[Host, str, Any]] = queue.SimpleQueue()

    def run(self) -> None:
        try:
            with ExitStack() as stack:
                # Blocks are the unit of parallelism; BLAS threads would only fight them.
                stack.enter_context(threadpool_limits(1))
                self._wire(stack)
                context: zmq.SyncContext = zmq.Context()
                hosts = [self._host(worker, context) for worker in self.workers.values()]
                stack.callback(self._halt, hosts, context)
                for host in hosts:
                    host.launch()
                self._watch(hosts)
        except BaseException as error:
            self.error = self.error or error
        finally:
            self._report_losses()
            self.finished.set()
            self.flowing.set()

    def _wire(self, stack: ExitStack) -> None:
        if self._transport == "ipc":
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="capastream-"))
            pattern = f"ipc://{folder}/{{}}"
        else:
            pattern = {"inproc": "inproc://edge-{}", "tcp": "tcp://127.0.0.1:*"}[self._transport]
        for number, (producer, consumer) in enumerate(self._edges):
            output = Output(
                pattern.format(number), "drop" in (producer.overflow, consumer.overflow)
            )
            self.workers[producer].outputs.append(output)
            self.workers[consumer].input_kind = producer.emits
            self._inputs[self.workers[consumer].name] = output

    def _host(self, worker: Worker, context: zmq.SyncContext) -> Host:
        # Sinks stay with the caller, who wants their results.
        here = self._transport == "inproc" or worker.block.emits is None
        return (ThreadHost if here else ProcessHost)(worker, context, self._report)

    def _report(self, host: Host, event: str, detail: Any) -> None:
        self._events.put((host, event, detail))

    def _watch(self, hosts: list[Host]) -> None:
        starting, running = set(hosts), set(hosts)
        deadline = None
        while running:
            if self.switch.stopping:
                deadline = deadline or time.monotonic() + _DRAIN_SECONDS
                if starting:
                    return
                if time.monotonic() > deadline:
                    names = ", ".join(host.worker.name for host in hosts if host in running)
                    log.warning("stopped with data still queued at %s", names)
                    return
            try:
                host, event, detail = self._events.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if event == "ready":
                for output, endpoint in zip(host.worker.outputs, detail, strict=True):
                    output.endpoint = endpoint
                starting.discard(host)
                if not starting:
                    self._release(hosts)
            elif event == "failed":
                self.error = self.error or BlockError(host.worker.name, detail)
                self.switch.stop()
            else:
                running.discard(host)

    def _release(self, hosts: list[Host]) -> None:
        for host in hosts:
            feed = self._inputs.get(host.worker.name)
            host.release(feed.endpoint if feed else "")
        self.flowing.set()

    def _halt(self, hosts: list[Host], context: zmq.SyncContext) -> None:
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
            context.term()

    def _report_losses(self) -> None:
        for worker in self.workers.values():
            stats = worker.counters.read()
            losses = {"dropped": stats.dropped, "lost": stats.lost, "malformed": stats.malformed}
            if totals := ", ".join(f"{count} {name}" for name, count in losses.items() if count):
                log.warning(f"in all, {worker.name} counted %s", totals)
