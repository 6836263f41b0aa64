"""Gathers the library's warnings, which every trial would otherwise repeat."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# These concern the array, and a sweep gives them before the trials.
_WARNED_BEFOREHAND = ("warn_if_aliased", "warn_if_lacks_areas")
_LIBRARY = logging.getLogger("capastream")


class _Holder(logging.Handler):
    """Stands between the library and the root logger. A Dask worker can have several threads."""

    def __init__(self) -> None:
        super().__init__()
        self._held: dict[int, set[str]] = {}
        self._changing = threading.Lock()
        self._propagated = True

    def begin(self) -> set[str]:
        with self._changing:
            if not self._held:
                self._propagated, _LIBRARY.propagate = _LIBRARY.propagate, False
                _LIBRARY.addHandler(self)
            return self._held.setdefault(threading.get_ident(), set())

    def end(self) -> None:
        with self._changing:
            self._held.pop(threading.get_ident(), None)
            if not self._held:
                _LIBRARY.removeHandler(self)
                _LIBRARY.propagate = self._propagated

    def emit(self, record: logging.LogRecord) -> None:
        warnings = self._held.get(threading.get_ident())
        if warnings is None or record.module == "compiler":
            if self._propagated:
                logging.getLogger().handle(record)
        elif record.levelno >= logging.WARNING and record.funcName not in _WARNED_BEFOREHAND:
            warnings.add(record.getMessage())


_holder = _Holder()


@contextmanager
def held_warnings() -> Iterator[set[str]]:
    """This thread's warnings go into the set, and not into the log."""
    warnings = _holder.begin()
    try:
        yield warnings
    finally:
        _holder.end()
