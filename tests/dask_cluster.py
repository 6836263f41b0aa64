"""A real Dask scheduler and worker processes on loopback."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support import free_endpoint, wait_until


@contextmanager
def dask(role, *arguments):
    program = [sys.executable, "-m", "dask", role, *arguments, "--no-dashboard"]
    program += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(program, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def cluster(count):
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    address = free_endpoint()
    with ExitStack() as stack:
        scheduler = stack.enter_context(dask("scheduler", "--port", address.rpartition(":")[2]))
        # With no nanny, a killed worker stays dead.
        workers = [
            stack.enter_context(dask("worker", address, "--no-nanny", "--nthreads", "1"))
            for _ in range(count)
        ]
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            wait_until(lambda: len(client.nthreads()) == count)
        yield address, scheduler, workers
