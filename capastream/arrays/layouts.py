"""Positions of common arrays, centred in the XY plane, in metres."""

import math

import numpy as np

from capastream.arrays.array import check_node_count
from capastream.errors import InputError


def rectangular(shape: tuple[int, int], spacing: float | tuple[float, float]) -> np.ndarray:
    """A grid in which element (ix, iy) is channel `ix * shape[1] + iy`."""
    steps = np.broadcast_to(spacing, 2)
    if min(shape) < 1 or not (steps > 0).all():
        raise InputError("an array's counts and spacing must be positive")
    check_node_count(math.prod(shape))
    x, y = ((np.arange(n) - (n - 1) / 2) * step for n, step in zip(shape, steps, strict=True))
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def linear(count: int, spacing: float) -> np.ndarray:
    """A line along +x."""
    return rectangular((count, 1), spacing)


def circular(count: int, radius: float, clockwise: bool = False) -> np.ndarray:
    """A ring that starts on +x and runs towards +y, or away from it if `clockwise`."""
    if not radius > 0:
        raise InputError("a circular array's radius must be positive")
    check_node_count(count)
    turns = 2 * np.pi * np.arange(count) / count * (-1 if clockwise else 1)
    return radius * np.stack([np.cos(turns), np.sin(turns)], axis=-1)
