"""Writing on a thread of its own, so that a slow disk holds no stream up."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager

from capastream.runtime.switch import POLL_SECONDS

Waiting = Callable[[], AbstractContextManager[None]]
"""A block's `waiting`, which ends a wait if its graph is abandoned."""


class BackgroundWriter:
    """Runs tasks in order. They handle their own errors of input and output."""

    def __init__(self, name: str, max_bytes: int, waiting: Waiting) -> None:
        self._max_bytes, self._waiting = max_bytes, waiting
        self._tasks: deque[tuple[Callable[[], None], int, int]] = deque()
        self._changed = threading.Condition()
        self._bytes, self._is_closed = 0, False
        self._error: Exception | None = None
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def has_room(self, wait: bool) -> bool:
        if wait:
            self._wait_until(lambda: self._bytes < self._max_bytes)
        return self._bytes < self._max_bytes

    def submit(self, task: Callable[[], None], size: int = 0, items: int = 0) -> None:
        """`size` is the memory that the task holds, and `items` what is lost if it never runs."""
        self._raise_any_error()
        with self._changed:
            self._tasks.append((task, size, items))
            self._bytes += size
            self._changed.notify_all()

    def drain(self) -> None:
        self._wait_until(lambda: not self._tasks)

    def close(self) -> int:
        """Give up on what is left, and return its number of items."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            return sum(items for _, _, items in self._tasks)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            with self._waiting(), self._changed:
                self._changed.wait_for(condition, POLL_SECONDS)
        self._raise_any_error()

    def _raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._tasks or self._is_closed)
                if self._is_closed:
                    return
            try:
                self._tasks[0][0]()
            except Exception as error:
                self._error = error
            with self._changed:
                self._bytes -= self._tasks.popleft()[1]
                self._changed.notify_all()
