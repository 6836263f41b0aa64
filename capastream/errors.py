"""The exceptions that reach a caller.

Messages name Python arguments, as in `rate=`. The command line puts its own options in their place.
"""

import sys
from numbers import Integral, Real


class InputError(ValueError):
    """An argument, file or stream is unusable. The message names the cause and the cure.

    It is a `ValueError`.
    """


class BlockError(RuntimeError):
    """A block failed, and stopped its flowgraph.

    Parameters
    ----------
    block : str
        Its name in the graph, which is kept as an attribute.
    cause : exception
        What it raised, which is kept as `__cause__`.
    """

    def __init__(self, block: str, cause: BaseException) -> None:
        super().__init__(f"{block} failed: {cause}")
        self.block = block
        self.__cause__ = cause


def check_whole(**arguments: object) -> None:
    for name, value in arguments.items():
        if isinstance(value, bool) or not isinstance(value, Integral):
            like = f", such as {value:.0f}" if isinstance(value, float) and value % 1 == 0 else ""
            raise InputError(f"{name} must be an integer{like}, not {value!r}")


def check_numbers(**arguments: object) -> None:
    """None passes, for an argument that was left out."""
    for name, value in arguments.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise InputError(f"{name} must be a number, not {value!r}")
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise InputError(f"{name} is too large for a floating-point number")


def check_type(name: str, value: object, kind: type, cure: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {cure}, not {value!r:.60}")


def check_switches(**arguments: object) -> None:
    """A string such as "no" would otherwise count as true."""
    for name, value in arguments.items():
        if getattr(value, "ndim", 0) or value not in (True, False, None):
            raise InputError(f"{name} must be True or False, not {value!r:.60}")
