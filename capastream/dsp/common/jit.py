"""Numba compilation, done at import so that nothing compiles once data flows."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and Inf keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(*arguments: str, brief: bool = False, ordered: bool = False) -> Callable[[F], F]:
    """Compile a function. It releases the GIL, unless it is too `brief` to repay the handover.

    Each argument is a type name, with ":" and a dimension count for a contiguous array, and
    "out " before an array that the function writes: "float32:2", "out float64:1", "int64".
    Whether a sum vectorises can depend on where its arrays lie; an `ordered` one never does.
    It may call only those of its own file, since Numba's cache sees no change in another.
    """
    signature = tuple(map(_numba_type, arguments))
    fast_math = not ordered and _FAST_MATH
    options = {"nogil": not brief, "fastmath": fast_math, "error_model": "numpy"}

    def decorate(function: F) -> F:
        def build(cached: bool) -> F:
            compile_it = numba.njit([signature], cache=cached, **options)
            try:
                dispatcher = compile_it(function)
            except Exception as error:  # Unpickling a damaged file can raise almost anything.
                if not cached or isinstance(error, NumbaError | RuntimeError):
                    raise
                FunctionCache(function).flush()
                dispatcher = compile_it(function)
            if dispatcher.stats.cache_misses:
                _explain_the_wait()
            return cast(F, dispatcher)

        with suppress(RuntimeError, OSError):  # Nowhere to keep the cache.
            return build(True)
        with suppress(RuntimeError, OSError):
            _cache_until_exit()
            return build(True)
        return build(False)

    return decorate


@cache
def _explain_the_wait() -> None:
    log.info("compiling, which takes about half a minute the first time")


@cache
def _cache_until_exit() -> None:
    """A folder for this run alone, which spares the blocks' processes from compiling again."""
    folder = tempfile.mkdtemp(prefix="capastream-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = folder


def _numba_type(text: str) -> Any:
    name, _, dimensions = text.removeprefix("out ").partition(":")
    element = getattr(types, name)
    if not dimensions:
        return element
    return types.Array(element, int(dimensions), "C", readonly=not text.startswith("out "))
