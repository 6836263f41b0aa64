"""The message that closes the loop: patterns for a front end's combiner to apply."""

import base64
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.combiner import PackedPatterns
from capastream.errors import InputError
from capastream.runtime.wire import Message


class Patterns(Message, frozen=True, kw_only=True, tag="patterns"):
    """A message with a cycle of combiner patterns. Make one with `Patterns.of(weights)`.

    A front end applies them in turn from its next dwell, until it gets others. It tags the first
    snapshot of each dwell with the key "pattern" and that pattern's name.

    Attributes
    ----------
    weights : complex64 array, (patterns, chains, nodes)
    names : list
        A JSON value for each, from which the estimator can rebuild its weights.

    Examples
    --------
    >>> patterns = cs.Patterns.of(np.ones((2, 4, 441)))
    >>> patterns.weights.shape, len(patterns.names)
    ((2, 4, 441), 2)
    """

    names: list[Any]
    weights: np.ndarray

    def __post_init__(self) -> None:
        shape = np.shape(self.weights)
        if len(shape) != 3 or not 0 < shape[0] == len(self.names):
            raise InputError(
                f"weights must be (patterns, chains, nodes), with a name for each pattern; "
                f"these are {shape}, with {len(self.names)} names"
            )

    @classmethod
    def of(cls, weights: ArrayLike) -> Self:
        """For weights of your own. Each name then holds the values themselves."""
        table = PackedPatterns.of(weights).unpacked()
        names = [{"values": base64.b64encode(each.tobytes()).decode()} for each in table]
        return cls(names=names, weights=table)
