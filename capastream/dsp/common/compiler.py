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
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.runtime import rtsys

from capastream.cores import usable_cores

if TYPE_CHECKING:
    from capastream.dsp.common.jit import Kernel

log = logging.getLogger(__name__)

_TRIED_RELEASE = 0, 68
_helped = False
# A type holds its function only weakly.
_subroutines: list[Any] = []


def cached(kernel: "Kernel") -> Any:
    """From the cache, without the half second that Numba takes to get ready to compile.

    That reaches past Numba's public interface, so any other release leaves it all to `build`.
    """
    if numba.version_info[:2] != _TRIED_RELEASE:
        return None
    with suppress(Exception), global_compiler_lock:
        dispatcher = numba.njit(**kernel.options)(kernel.function)
        context = dispatcher.targetctx
        rtsys.initialize(context)
        if result := FunctionCache(kernel.function)._load_overload(_signature(kernel), context):
            dispatcher.add_overload(result)
            dispatcher.disable_compile()
            return dispatcher
    return None


def build(kernel: "Kernel", others: "list[Kernel]") -> Any:
    """Compile it, while a second process starts on the `others` from their far end."""
    try:
        FunctionCache(kernel.function)
    except (RuntimeError, OSError):  # Nowhere to keep the cache.
        with suppress(OSError):
            _cache_until_exit()
    _start_helper(others)
    with suppress(RuntimeError, OSError):
        return _compile(kernel, keep=True)
    return _compile(kernel, keep=False)


def subroutine(kernel: "Kernel") -> Any:
    """Its type as a function for compiled callers alone, which is quicker to compile."""
    compile_it = numba.njit([_signature(kernel)], no_cpython_wrapper=True, **kernel.options)
    _subroutines.append(compile_it(kernel.function))
    return types.Dispatcher(_subroutines[-1])


def _compile(kernel: "Kernel", keep: bool) -> Any:
    compile_it = numba.njit([_signature(kernel)], cache=keep, **kernel.options)
    try:
        return compile_it(kernel.function)
    except Exception as error:  # Unpickling a damaged file can raise almost anything.
        if not keep or isinstance(error, NumbaError | RuntimeError):
            raise
        FunctionCache(kernel.function).flush()
        return compile_it(kernel.function)


def _start_helper(kernels: "list[Kernel]") -> None:
    global _helped
    if _helped:
        return
    _helped = True
    log.info("compiling, which takes about ten seconds the first time")
    # Most runs need none of the wideband stage's, so those are not worth the helper's time.
    wanted = [k.function for k in kernels if k.stage != "wideband" and "dispatcher" not in vars(k)]
    names = [
        f"{f.__module__}:{f.__name__}" for f in wanted if f.__module__.startswith("capastream")
    ]
    if names and usable_cores() > 1:
        with suppress(OSError, ValueError, TypeError):  # An embedded Python has no executable.
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *reversed(names)],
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


def _signature(kernel: "Kernel") -> tuple[Any, ...]:
    return tuple(map(_numba_type, kernel.arguments))


def _numba_type(text: str) -> Any:
    name, _, dimensions = text.removeprefix("out ").partition(":")
    element = getattr(types, name)
    if not dimensions:
        return element
    return types.Array(element, int(dimensions), "C", readonly=not text.startswith("out "))


if __name__ == "__main__":
    gc.set_threshold(50_000)
    for name in sys.argv[1:]:
        _compile(pkgutil.resolve_name(name), keep=True)
