"""NumPy's .npy and .npz files."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from capastream.errors import InputError
from capastream.io.containers import Container
from capastream.io.matrix import Matrix, choose_variable, iq_fields
from capastream.io.spans import Span

_MAX_HEADER_BYTES = 16_384


def open_npy(span: Span) -> Matrix:
    shape, fortran, dtype, offset = _read_header(span.read(0, _MAX_HEADER_BYTES))
    held, needed = span.size - offset, math.prod(shape) * dtype.itemsize
    if held < needed:
        raise InputError(
            f"truncated: an array of {shape} needs {needed} bytes and {held} are there; "
            "copy or record it again"
        )
    data = span.part(offset, needed)
    matrix = Matrix.stored(data, dtype, shape[::-1] if fortran else shape)
    if held > needed:
        warning = (
            f"holds {held - needed} bytes after its array of {shape}, which are left out; if more "
            "was appended to it, save the whole as one array"
        )
        matrix = replace(matrix, warnings=(warning,))
    return matrix.transposed() if fortran else matrix


def open_npz(path: Path, variable: str | None) -> Matrix:
    container, variables = Container(path), {}
    for name in container.names:
        head = container.head(name, _MAX_HEADER_BYTES)
        with suppress(InputError):  # Notes and settings saved beside the samples.
            shape, _, dtype, _ = _read_header(head)
            variables[name.removesuffix(".npy")] = shape, dtype
    return open_npy(container.span(choose_variable(variables, variable) + ".npy"))


def _read_header(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    file = io.BytesIO(head)
    try:
        old = npy_format.read_magic(file) == (1, 0)
        read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except Exception:  # NumPy lets several kinds of parsing error through.
        raise InputError(
            "not a .npy file, or truncated in its header; save it with numpy.save"
        ) from None
    if not (dtype.kind in "cfiu" or iq_fields(dtype)) or min(shape, default=0) < 0:
        raise InputError(f"holds {dtype} objects, not numbers; save a plain complex array")
    return shape, fortran, dtype, file.tell()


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
