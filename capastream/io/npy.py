"""NumPy's .npy files."""

import io
import math
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from capastream.arrays.array import Array
from capastream.arrays.textfile import naming
from capastream.errors import InputError


def map_npy(path: Path) -> np.ndarray:
    """The array in a .npy file, mapped into memory."""
    with path.open("rb") as file:
        return map_npy_at(path, file, path.stat().st_size)


def map_npy_at(path: Path, file: BinaryIO, end: int) -> np.ndarray:
    """Map the .npy that lies in `path` from the position of `file` up to byte `end`."""
    shape, fortran, dtype = read_header(file)
    held, needed = end - file.tell(), math.prod(shape) * dtype.itemsize
    if held < needed:
        raise InputError(
            f"truncated: an array of {shape} needs {needed} bytes and {held} are there; "
            "copy or record it again"
        )
    if not needed:
        return np.empty(shape, dtype)
    return np.asarray(np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran else "C"))


def read_header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        old = npy_format.read_magic(file) == (1, 0)
        header = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(
            file
        )
    except Exception:  # NumPy lets several kinds of parsing error through.
        raise InputError(
            "not a .npy file, or truncated in its header; save it with numpy.save"
        ) from None
    if header[2].kind not in "cfiu" or min(header[0], default=0) < 0:
        raise InputError(f"holds {header[2]} objects, not numbers; save a plain complex array")
    return header


def open_npy(path: Path, array: Array) -> np.ndarray:
    with naming(path):
        samples = map_npy(path)
        if samples.ndim != 2 or samples.dtype.kind != "c":
            raise InputError(
                f"holds {samples.dtype} {samples.shape}; save complex (snapshots, nodes) samples"
            )
        array.check_channels(samples.shape[1])
    return samples


class NpyWriter:
    """Appends snapshots to a .npy file, whose header always counts those written whole."""

    def __init__(self, file: BinaryIO, nodes: int) -> None:
        self._file, self._nodes, self._count = file, nodes, 0
        self.append(np.empty((0, nodes), np.complex64))

    def append(self, samples: np.ndarray) -> None:
        self._file.seek(0, io.SEEK_END)
        self._file.write(samples.tobytes())
        self._count += len(samples)
        self._file.seek(0)
        # NumPy pads the header so that the first axis can grow in place.
        header = {"descr": "<c8", "fortran_order": False, "shape": (self._count, self._nodes)}
        npy_format.write_array_header_1_0(self._file, header)
        self._file.flush()
