"""Logging that a fault repeated for months cannot flood."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from capastream.printable import printable

_MAX_KINDS = 256


@dataclass
class _Run:
    began: float
    seen: int = 0


class RepeatLimit(logging.Filter):
    """Passes `burst` messages of one kind each `seconds`, then says how many it held back."""

    def __init__(self, burst: int = 3, seconds: float = 60.0) -> None:
        super().__init__()
        self._burst, self._seconds = burst, seconds
        self._runs: dict[tuple[str, str], _Run] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind, now = (record.name, str(getattr(record, "template", record.msg))), time.monotonic()
        run, held = self._runs.get(kind), 0
        if run is None or now - run.began >= self._seconds:
            held = max(0, run.seen - self._burst) if run else 0
            if len(self._runs) >= _MAX_KINDS:
                self._runs.clear()
            run = self._runs[kind] = _Run(now)
        run.seen += 1
        if held:
            record.msg, record.args = f"{record.getMessage()} (and {held} more like it)", None
        return run.seen <= self._burst


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up each time, since a live view stands in for it."""

    def __init__(self, reword: Callable[[str], str]) -> None:
        super().__init__()
        self._reword = reword

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args = printable(record.getMessage()), None
        with suppress(OSError):
            print(self._reword(self.format(record)), file=sys.stderr, flush=True)


def log_to_stderr(reword: Callable[[str], str]) -> None:
    logging.addLevelName(logging.WARNING, "warning")
    logging.addLevelName(logging.INFO, "info")
    handler = _Stderr(reword)
    # Dask logs the traceback of each failure that it also raises.
    handler.addFilter(lambda record: not (record.exc_info and record.name.startswith("distrib")))
    handler.addFilter(RepeatLimit())
    logging.basicConfig(
        format="capastream: %(levelname)s: %(message)s", handlers=[handler], force=True
    )
    logging.getLogger("capastream").setLevel(logging.INFO)
