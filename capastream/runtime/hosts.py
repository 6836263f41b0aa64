"""A worker's thread or process, as its flowgraph sees it."""

import logging
import multiprocessing
import os
import queue
import signal
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from capastream.errors import InputError
from capastream.runtime.switch import POLL_SECONDS, Aborted
from capastream.runtime.worker import Worker

Report = Callable[["Host", str, Any], None]
"""Takes a host's events: "ready" with its endpoints, "failed" with the error, and "done"."""


class Host:
    def __init__(self, worker: Worker, context: zmq.SyncContext, report: Report) -> None:
        self.worker = worker
        self._context = context
        self._report = report
        self._thread = threading.Thread(target=self._run, name=worker.name, daemon=True)

    def launch(self) -> None:
        self._thread.start()

    def release(self, input_endpoint: str) -> None:
        """Let a worker that has reported ready begin."""
        raise NotImplementedError

    def kill(self) -> None:
        """End the worker by force, where that can be done."""

    def join(self, timeout: float) -> bool:
        if self._thread.is_alive():
            self._thread.join(timeout)
        return not self._thread.is_alive()

    def _run(self) -> None:
        raise NotImplementedError


class ThreadHost(Host):
    def __init__(self, worker: Worker, context: zmq.SyncContext, report: Report) -> None:
        super().__init__(worker, context, report)
        self._input: queue.SimpleQueue[str] = queue.SimpleQueue()

    def release(self, input_endpoint: str) -> None:
        self._input.put(input_endpoint)

    def _run(self) -> None:
        self.worker.run(self._context, self._ready, lambda e: self._report(self, "failed", e))
        self._report(self, "done", None)

    def _ready(self, endpoints: list[str]) -> str:
        self._report(self, "ready", endpoints)
        while True:
            self.worker.switch.raise_if_aborted()
            with suppress(queue.Empty):
                return self._input.get(timeout=POLL_SECONDS)


class ProcessHost(Host):
    """Runs the worker in a fresh interpreter. Its thread relays that process's events."""

    def launch(self) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._pipe, theirs = spawn.Pipe()
        level = logging.getLogger("capastream").getEffectiveLevel()
        self._process = spawn.Process(
            target=_serve, args=(self.worker, theirs, level), name=self.worker.name, daemon=True
        )
        with theirs:
            self._process.start()
        super().launch()

    def release(self, input_endpoint: str) -> None:
        with suppress(OSError):
            self._pipe.send(input_endpoint)

    def kill(self) -> None:
        if self._thread.is_alive():
            self._process.kill()

    def _run(self) -> None:
        with suppress(EOFError, OSError), self._pipe:
            while True:
                self._relay(*self._pipe.recv())
        self._process.join()
        if status := self._process.exitcode:
            self._report(self, "failed", RuntimeError(f"its process died with status {status}"))
        self._report(self, "done", None)

    def _relay(self, event: str, detail: Any) -> None:
        if event == "log":
            name, level, template, text = detail
            logging.getLogger(name).log(level, "%s", text, extra={"template": template})
        elif event == "failed":
            bad_input, text, trace = detail
            error = InputError(text) if bad_input else RuntimeError(text)
            error.add_note(trace)
            self._report(self, event, error)
        else:
            self._report(self, event, detail)


class _Parent(logging.Handler):
    """A child process's line to its flowgraph, for events and log records."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._send("log", (record.name, record.levelno, str(record.msg), record.getMessage()))

    def ready(self, endpoints: list[str]) -> str:
        self._send("ready", endpoints)
        try:
            return str(self._pipe.recv())
        except EOFError:
            raise Aborted from None

    def failed(self, error: BaseException) -> None:
        bad_input = isinstance(error, InputError)
        text = str(error) if bad_input else f"{type(error).__name__}: {error}"
        self._send("failed", (bad_input, text, "".join(traceback.format_exception(error))))

    def _send(self, event: str, detail: object) -> None:
        with suppress(OSError):
            self._pipe.send((event, detail))


def _serve(worker: Worker, pipe: Connection, log_level: int) -> None:
    # Signals sent to the whole process group are the parent's to act on, so the graph drains.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    parent = _Parent(pipe)
    logging.basicConfig(handlers=[parent], force=True)
    logging.getLogger("capastream").setLevel(log_level)
    with threadpool_limits(1), zmq.Context() as context:
        worker.run(context, parent.ready, parent.failed)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
