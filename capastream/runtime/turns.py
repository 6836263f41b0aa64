"""Lets the blocks that are mostly Python take turns, each for as long as it has work.

Left alone, their threads would pass the interpreter's lock on at every call into NumPy, and each
would find its caches cold.
"""

import threading
import time

# A message that takes longer is mostly compiled work, which gains from a second core.
_BRIEF_SECONDS = 0.005
# A full queue of brief messages. A turn that lasts longer is not waited for.
_PATIENCE_SECONDS = 0.1

_lock = threading.Lock()


class Turn:
    """One block's claim, which it must give up before any wait."""

    def __init__(self) -> None:
        self.held = False
        self._began, self._brief = 0.0, True

    def begin_message(self) -> None:
        if self._brief and not self.held:
            self.held = _lock.acquire(timeout=_PATIENCE_SECONDS)
        self._began = time.thread_time()

    def end_message(self) -> None:
        self._brief = time.thread_time() - self._began < _BRIEF_SECONDS
        if not self._brief:
            self.give_up()

    def give_up(self) -> None:
        if self.held:
            self.held = False
            _lock.release()
