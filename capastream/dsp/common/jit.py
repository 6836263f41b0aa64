"""Kernels that Numba compiles. Each loads at its first call, or when a block asks beforehand."""

import importlib
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and Inf keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_kernels: list["Kernel"] = []


def compiled(*arguments: str, brief: bool = False, ordered: bool = False) -> Callable[[F], F]:
    """Compile a function. It releases the GIL, unless it is too `brief` to repay the handover.

    Each argument is a type name, with ":" and a dimension count for a contiguous array, and
    "out " before an array that the function writes: "float32:2", "out float64:1", "int64".
    A function with arguments of type "real" is compiled for both float32 and float64.
    Whether a sum vectorises can depend on where its arrays lie; an `ordered` one never does.
    It may call only those of its own file, since Numba's cache sees no change in another.
    """
    fast_math = not ordered and _FAST_MATH
    options = {"nogil": not brief, "fastmath": fast_math, "error_model": "numpy"}

    def decorate(function: F) -> F:
        _kernels.append(Kernel(function, arguments, options))
        return cast(F, _kernels[-1])

    return decorate


def preload(*names: str) -> None:
    """Load the kernels of these stages, and these parts of SciPy, which would stall a stream."""
    for name in names:
        if name.startswith("scipy."):
            importlib.import_module(name)
    for kernel in _entry_points():
        if kernel.stage in names:
            kernel.dispatcher  # noqa: B018


class Kernel:
    def __init__(self, function: Any, arguments: tuple[str, ...], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.function, self.arguments, self.options = function, arguments, options
        self.stage = function.__module__.removeprefix("capastream.dsp.").partition(".")[0]

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @cached_property
    def dispatcher(self) -> Any:
        from capastream.dsp.common import compiler

        return compiler.load(self, _entry_points())


def _entry_points() -> list[Kernel]:
    """Without those that another kernel calls, which are compiled into that."""
    called = {
        (k.function.__module__, name) for k in _kernels for name in k.function.__code__.co_names
    }
    return [k for k in _kernels if (k.function.__module__, k.function.__name__) not in called]
