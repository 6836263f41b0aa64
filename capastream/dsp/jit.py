"""Numba compilation, done at import so that nothing compiles once data flows."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and Inf keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(*arguments: str) -> Callable[[F], F]:
    """Compile a function that returns nothing and releases the GIL.

    Each argument is a type name, with ":" and a dimension count for a contiguous array, and
    "out " before an array that the function writes: "float32:2", "out float64:1", "int64".
    """
    signature = types.void(*map(_numba_type, arguments))

    def decorate(function: F) -> F:
        options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
        try:
            return cast(F, numba.njit(signature, cache=True, **options)(function))
        except (RuntimeError, OSError):  # Nowhere to keep the cache.
            return cast(F, numba.njit(signature, **options)(function))

    return decorate


def _numba_type(text: str) -> Any:
    name, _, dimensions = text.removeprefix("out ").partition(":")
    element = getattr(types, name)
    if not dimensions:
        return element
    return types.Array(element, int(dimensions), "C", readonly=not text.startswith("out "))
