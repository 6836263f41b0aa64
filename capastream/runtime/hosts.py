"""A worker's thread or process, as its flowgraph sees it."""

import logging
import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import zmq

from capastream.errors import InputError
from capastream.runtime.child import serve
from capastream.runtime.worker import Link, Worker

Report = Callable[["Host", str, Any], None]
"""Takes a worker's events (see `Link`), then "done", or "died" with its process's status."""


class Host:
    def __init__(self, worker: Worker, context: zmq.SyncContext, report: Report) -> None:
        self.worker = worker
        self._context = context
        self._report = report
        self._thread = threading.Thread(target=self._run, name=worker.name, daemon=True)

    def launch(self) -> None:
        self._thread.start()

    def tell(self, order: Any) -> None:
        """Pass the worker an order (see `Link`)."""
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
        self._link = Link(lambda event, detail: report(self, event, detail))

    def tell(self, order: Any) -> None:
        self._link.orders.put(order)

    def _run(self) -> None:
        self.worker.run(self._context, self._link)
        self._report(self, "done", None)


class ProcessHost(Host):
    """Runs the worker in a fresh interpreter. Its thread relays that process's events."""

    def launch(self) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._pipe, theirs = spawn.Pipe()
        level = logging.getLogger("capastream").getEffectiveLevel()
        self._process = spawn.Process(
            target=serve, args=(self.worker, theirs, level), name=self.worker.name, daemon=True
        )
        with theirs, _signals_blocked():
            self._process.start()
        super().launch()

    def tell(self, order: Any) -> None:
        with suppress(OSError):
            self._pipe.send(order)

    def kill(self) -> None:
        if self._thread.is_alive():
            with suppress(ValueError):  # It has just ended by itself.
                self._process.kill()

    def _run(self) -> None:
        with suppress(EOFError, OSError), self._pipe:
            while True:
                self._relay(*self._pipe.recv())
        self._process.join()
        status = self._process.exitcode
        with suppress(ValueError):
            self._process.close()
        self._report(self, "died" if status else "done", status)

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


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """A new process inherits this, so that Ctrl-C cannot reach it while it is still loading."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its own start would unblock them.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
