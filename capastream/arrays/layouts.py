"""Positions of common arrays, centred in the XY plane, in metres."""

import math

import numpy as np

from capastream.arrays.array import check_node_count
from capastream.errors import InputError


def rectangular(shape: tuple[int, int], spacing: float | tuple[float, float]) -> np.ndarray:
    """The positions of a centred grid, in which element (ix, iy) is channel `ix * shape[1] + iy`.

    Parameters
    ----------
    shape : (int, int)
        The elements along x and y.
    spacing : float or (float, float)
        In metres.

    Returns
    -------
    (elements, 2) positions in metres.
    """
    steps = np.broadcast_to(spacing, 2)
    if min(shape) < 1 or not (steps > 0).all():
        raise InputError("an array's counts and spacing must be positive")
    check_node_count(math.prod(shape))
    x, y = ((np.arange(n) - (n - 1) / 2) * step for n, step in zip(shape, steps, strict=True))
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def linear(count: int, spacing: float) -> np.ndarray:
    """The positions of a line along +x, centred on the origin.

    Parameters
    ----------
    count : int
    spacing : float
        In metres.

    Returns
    -------
    (count, 2) positions in metres.
    """
    return rectangular((count, 1), spacing)


def circular(count: int, radius: float, clockwise: bool = False) -> np.ndarray:
    """The positions of a ring that starts on +x.

    Parameters
    ----------
    count : int
    radius : float
        In metres.
    clockwise : bool
        As seen from above. Otherwise it runs towards +y.

    Returns
    -------
    (count, 2) positions in metres.
    """
    if not radius > 0:
        raise InputError("a circular array's radius must be positive")
    check_node_count(count)
    turns = 2 * np.pi * np.arange(count) / count * (-1 if clockwise else 1)
    return radius * np.stack([np.cos(turns), np.sin(turns)], axis=-1)
