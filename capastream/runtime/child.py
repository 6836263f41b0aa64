"""What runs in a block's own process."""

import gc
import logging
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from capastream.errors import InputError
from capastream.runtime.driver import call_hook
from capastream.runtime.worker import Link, Worker

_WORKING_BYTES = 16 << 20


class _Parent(logging.Handler):
    """The line to the flowgraph, for events and log records."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe, self._sending = pipe, threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", (record.name, record.levelno, str(record.msg), record.getMessage()))

    def send(self, event: str, detail: Any) -> None:
        if event == "failed":
            bad_input = isinstance(detail, InputError)
            text = str(detail) if bad_input else f"{type(detail).__name__}: {detail}"
            detail = bad_input, text, "".join(traceback.format_exception(detail))
        with self._sending, suppress(OSError):
            self._pipe.send((event, detail))

    def listen(self, link: Link) -> None:
        with suppress(EOFError, OSError):
            while True:
                link.orders.put(self._pipe.recv())
        os._exit(1)  # The parent is gone.


def serve(worker: Worker, pipe: Connection, log_level: int) -> None:
    # Signals sent to the whole process group are the parent's to act on, so the graph drains.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    parent = _Parent(pipe)
    link = Link(parent.send)
    threading.Thread(target=parent.listen, args=(link,), daemon=True).start()
    logging.basicConfig(handlers=[parent], force=True)
    logging.getLogger("capastream").setLevel(log_level)
    call_hook(worker.block, "warm_up")
    bytes(_WORKING_BYTES)  # Once so large a block is freed, glibc keeps smaller ones for reuse.
    gc.freeze()  # Or a full collection would stall the stream for a tenth of a second.
    with threadpool_limits(1), zmq.Context() as context:
        worker.run(context, link)
    # Tearing down the compiler takes longer than a stop may, and nothing is left to close.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    os._exit(0)
