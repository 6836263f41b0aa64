"""Opens a recording by its file name."""

from pathlib import Path
from typing import Any

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.textfile import naming
from capastream.errors import InputError
from capastream.io.containers import map_bytes
from capastream.io.matlab import open_mat
from capastream.io.matrix import Layout, matrix_recording
from capastream.io.npy import map_npy, map_npz
from capastream.io.recording import Recording

RAW_SUFFIXES = (".cf32", ".fc32", ".cfile")
_MATRIX_SUFFIXES = (".npy", ".npz", ".mat")


def open_recording(
    path: Path,
    array: Array | None,
    *,
    layout: Layout | None = None,
    variable: str | None = None,
    checksum: bool = False,
) -> Recording:
    suffix, as_stem = path.suffix.lower(), path.with_name(path.name + ".sigmf-meta")
    if (
        not path.exists()
        and (pair := path.with_suffix(".sigmf-meta") if suffix == ".sigmf" else as_stem).exists()
    ):
        path = pair
    with naming(path):
        path.stat()
        if any(part.startswith(".sigmf") for part in path.suffixes[-2:]):
            from capastream.io.sigmf_reader import open_sigmf

            return open_sigmf(path, array, checksum)
        if suffix not in RAW_SUFFIXES + _MATRIX_SUFFIXES:
            raise InputError("unknown kind of file; use SigMF, .cf32, .npy, .npz or .mat")
        if array is None:
            raise InputError("does not describe its array; give one with --array")
        if suffix in RAW_SUFFIXES:
            return matrix_recording(_map_raw(path, array.channels), array, "snapshots-first")
        return matrix_recording(_open_matrix(path, variable), array, layout)


def open_covariances(path: Path, variable: str | None = None) -> np.ndarray:
    """(matrices, N, N), from one matrix or a stack along the first or last axis."""
    with naming(path):
        if path.suffix.lower() not in _MATRIX_SUFFIXES:
            raise InputError("a covariance must be in a .npy, .npz or .mat file")
        stack = _open_matrix(path, variable)[:]
        if stack.ndim == 3 and stack.shape[1] != stack.shape[2]:
            stack = np.moveaxis(stack, 2, 0)
        if stack.ndim not in (2, 3) or stack.shape[-1] != stack.shape[-2] or not stack.size:
            raise InputError(
                f"a covariance must be a square matrix, not {stack.shape}; leave out --covariance"
            )
        return stack.reshape(-1, *stack.shape[-2:])


def _open_matrix(path: Path, variable: str | None) -> Any:
    if path.suffix.lower() == ".npy":
        return map_npy(path)
    return (map_npz if path.suffix.lower() == ".npz" else open_mat)(path, variable)


def _map_raw(path: Path, channels: int) -> np.ndarray:
    data = map_bytes(path)
    if spare := len(data) % (8 * channels):
        raise InputError(
            f"{len(data)} bytes are not whole snapshots of {channels} channels; check the array "
            f"file, or if the file is truncated, cut off its last {spare} bytes"
        )
    return data.view("<c8").reshape(-1, channels)
