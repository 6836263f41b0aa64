"""A disk that fills, without the privileges that mounting a small one needs.

Python does not notice that a limit has cut its bytecode short, and the next import of that module
would fail. So none is written meanwhile.
"""

import os
import resource
from contextlib import contextmanager
from multiprocessing.sharedctypes import RawArray
from unittest.mock import patch


@contextmanager
def files_limited_to(size):
    """A write past `size` is cut short and then fails. Python ignores the signal that it raises."""
    # Blocks' counters are in shared memory, a file that cannot grow under the limit. Leave room.
    RawArray("b", 2**16)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with patch("sys.dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def limiting_files_to(size):
    """The same, as options for a subprocess."""
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    }
