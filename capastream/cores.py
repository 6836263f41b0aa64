"""The cores that this process may use."""

import os
from collections.abc import Callable, Sequence
from contextvars import copy_context

# Work that reads much memory gains little from more threads.
_MOST_THREADS = 4


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(task: Callable[[int], None], items: Sequence[int]) -> None:
    """Run independent tasks that mostly release the GIL. No thread outlasts the call."""
    if (threads := min(len(items), usable_cores(), _MOST_THREADS)) < 2:
        for item in items:
            task(item)
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        for done in [pool.submit(copy_context().run, task, item) for item in items]:
            done.result()
