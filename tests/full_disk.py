"""A disk that fills, without the privileges that mounting a small one needs."""

import resource
from contextlib import contextmanager


@contextmanager
def files_limited_to(size):
    """A write past `size` is cut short and then fails. Python ignores the signal that it raises."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def limiting_files_to(size):
    """The same, as a subprocess's `preexec_fn`."""
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
