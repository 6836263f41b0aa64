"""Snapshots kept as one matrix, in whichever orientation a researcher saved them."""

import math
from typing import Any, Literal

import numpy as np

from capastream.arrays.array import Array
from capastream.errors import InputError
from capastream.io.recording import Recording

Layout = Literal["snapshots-first", "snapshots-last"]


def matrix_recording(matrix: Any, array: Array, layout: Layout | None) -> Recording:
    """`matrix` needs only a shape, a dtype and slicing, so it can stay on disk."""
    if matrix.dtype.kind != "c":
        raise InputError(f"holds {matrix.dtype} {matrix.shape}; save complex (I + jQ) samples")
    shape, channels = tuple(matrix.shape), array.channels
    first = layout != "snapshots-last" and _holds_nodes(shape[1:], array)
    last = layout != "snapshots-first" and _holds_nodes(shape[:-1], array)
    if first and last:
        raise InputError(
            f"the shape {shape} is ambiguous for {channels} channels; pass --layout "
            "snapshots-first or snapshots-last, or --covariance if it is a covariance"
        )
    if not (first or last):
        grid = f" on a {array.grid[0]} × {array.grid[1]} grid" if array.grid else ""
        raise InputError(
            f"the shape {shape} has no axis for the array's {channels} nodes{grid}; "
            "use the array file that matches it, with data shaped (snapshots, nodes)"
        )

    def read(start: int, stop: int) -> np.ndarray:
        if first:
            return matrix[start:stop].reshape(-1, channels)
        return matrix[..., start:stop].reshape(channels, -1).T

    return Recording(array, shape[0] if first else shape[-1], read)


def _holds_nodes(shape: tuple[int, ...], array: Array) -> bool:
    if len(shape) == 2 and array.grid is not None and 1 not in shape:
        return shape == array.grid
    return len(shape) in (1, 2) and math.prod(shape) == array.channels


def choose_variable(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    """The variable asked for, or the only one that can be samples, of those with these shapes."""
    if name is not None:
        if name not in shapes:
            raise InputError(
                f"has no complex variable {name!r}, only {', '.join(shapes) or 'others'}"
            )
        return name
    matrices = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    if not matrices:
        raise InputError("holds no complex matrix; save the samples as I + jQ")
    if len(matrices) > 1:
        raise InputError(f"holds the matrices {', '.join(matrices)}; choose one with --variable")
    return matrices[0]
