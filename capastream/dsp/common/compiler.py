"""Numba and its cache. Importing this takes a fifth of a second, so it waits for a kernel."""

import atexit
import gc
import logging
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba import types
from numba.extending import typeof_impl

from capastream.cores import usable_cores
from capastream.dsp.common.cache_checksum import CacheEntry
from capastream.dsp.common.jit import Kernel

log = logging.getLogger(__name__)

# The helper works back along the signal path, and so meets a flowgraph that loads it forwards.
# Few runs need the other stages.
_HELPED_STAGES = "tracking", "detection", "doa", "subspace", "noise", "manifold", "covariance"
_helped = False
_compiling = threading.RLock()
_operators: dict[bool, dict[Any, Any]] = {False: {}, True: {}}
"""Numba's compiled code for `**`, complex products and the like, without and with fast math."""


def load(kernel: Kernel, others: Sequence[Kernel] = ()) -> Any:
    """Load it from the cache, or compile it while a second process starts on the `others`."""
    if numba.config.DISABLE_JIT:
        return kernel.function
    dispatcher = _with_cache(kernel)
    if dispatcher is not None:
        try:
            _load_checked(dispatcher, kernel, others)
        except OSError as error:
            _warn_of_cache(error.strerror)
        # It is whole also where only the saving failed.
        if len(dispatcher.signatures) == len(_signatures(kernel)):
            dispatcher.disable_compile()
            return dispatcher
    _start_helper(())
    return _uncached(kernel)


def _uncached(kernel: Kernel, **options: bool) -> Any:
    dispatcher = numba.njit(**kernel.options, **options)(kernel.function)
    _compile(dispatcher, kernel)
    dispatcher.disable_compile()
    return dispatcher


def _compile(dispatcher: Any, kernel: Kernel) -> None:
    """Compile it with operators that have its own fast-math flags.

    Numba keeps one copy of each operator, with the flags of its first caller, so rounding would
    depend on the order of compilation. No public option prevents that; a release without this
    attribute loses only that reproducibility.
    """
    shared = getattr(getattr(dispatcher, "targetctx", None), "cached_internal_func", {})
    own = _operators[bool(kernel.options["fastmath"])]
    with _compiling:
        others = dict(shared)
        shared.clear()
        shared.update(own)
        try:
            for signature in _signatures(kernel):
                dispatcher.compile(signature)
        finally:
            own.update(shared)
            shared.clear()
            shared.update(others)


def _with_cache(kernel: Kernel) -> Any:
    """A dispatcher that has read nothing yet, or None if no folder can be written."""
    with_cache = numba.njit(cache=True, **kernel.options)
    with suppress(RuntimeError, OSError):
        return with_cache(kernel.function)
    with suppress(RuntimeError, OSError):
        _cache_until_exit()
        return with_cache(kernel.function)
    return None


def _load_checked(dispatcher: Any, kernel: Kernel, others: Sequence[Kernel]) -> None:
    entry = CacheEntry(dispatcher.stats.cache_path, kernel.function, numba.__version__)
    if not (intact := entry.is_intact()):
        _start_helper(others)
        entry.discard()
    _compile(dispatcher, kernel)
    # An intact entry misses too, if it was compiled for another processor.
    if not intact or dispatcher.stats.cache_misses:
        entry.record_checksum()
        _start_helper(others)


@cache
def _warn_of_cache(reason: str) -> None:
    log.warning(
        "cannot write the compile cache (%s); set NUMBA_CACHE_DIR to another folder", reason
    )


@typeof_impl.register(Kernel)  # type: ignore[untyped-decorator]
def _type_of_kernel(kernel: Kernel, _context: object) -> Any:
    return numba.typeof(_subroutine(kernel))


@cache
def _subroutine(kernel: Kernel) -> Any:
    """For compiled callers alone, which is quicker to compile. Its type holds it only weakly."""
    return _uncached(kernel, no_cpython_wrapper=True)


def _start_helper(kernels: Sequence[Kernel]) -> None:
    global _helped
    if _helped:
        return
    _helped = True
    log.info("compiling, which takes about ten seconds the first time")
    waiting = [k for k in kernels if "dispatcher" not in vars(k)]
    wanted = [k.function for stage in _HELPED_STAGES for k in waiting[::-1] if k.stage == stage]
    names = [f"{function.__module__}:{function.__name__}" for function in wanted]
    if names and usable_cores() > 1:
        with suppress(OSError, ValueError, TypeError):  # An embedded Python has no executable.
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *names],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            atexit.register(helper.wait)
            atexit.register(helper.kill)


@cache
def _cache_until_exit() -> None:
    """A folder for this run alone, which spares the blocks' processes from compiling again."""
    folder = tempfile.mkdtemp(prefix="capastream-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = folder


def _signatures(kernel: Kernel) -> list[tuple[Any, ...]]:
    single, double = (
        tuple(_numba_type(text.replace("real", real)) for text in kernel.arguments)
        for real in ("float32", "float64")
    )
    return [single] if single == double else [single, double]


def _numba_type(text: str) -> Any:
    name, _, dimensions = text.removeprefix("out ").partition(":")
    element = getattr(types, name)
    if not dimensions:
        return element
    return types.Array(element, int(dimensions), "C", readonly=not text.startswith("out "))


if __name__ == "__main__":
    gc.set_threshold(50_000)
    for name in sys.argv[1:]:
        load(pkgutil.resolve_name(name))
