"""MATLAB's .mat files: version 7.3 stays on disk, and older ones are loaded."""

from pathlib import Path
from typing import Any

import numpy as np

from capastream.errors import InputError
from capastream.io.matrix import choose_variable


def open_mat(path: Path, variable: str | None) -> Any:
    with path.open("rb") as file:
        head = file.read(520)
    try:
        return (_open_hdf5 if b"\x89HDF" in (head[:4], head[512:516]) else _load_classic)(
            path, variable
        )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Both readers raise many kinds of error for a damaged file.
        raise InputError(f"truncated, or not a .mat file ({error}); save it again") from None


def _load_classic(path: Path, variable: str | None) -> np.ndarray:
    from scipy.io import loadmat

    found = loadmat(path, variable_names=[variable] if variable else None)
    shapes = {key: value.shape for key, value in found.items() if np.iscomplexobj(value)}
    return found[choose_variable(shapes, variable)]


def _open_hdf5(path: Path, variable: str | None) -> "_Hdf5Matrix":
    import h5py

    file = h5py.File(path, "r")
    shapes = {
        key: value.shape
        for key, value in file.items()
        if isinstance(value, h5py.Dataset)
        and (value.dtype.kind == "c" or value.dtype.names == ("real", "imag"))
    }
    return _Hdf5Matrix(file[choose_variable(shapes, variable)])


class _Hdf5Matrix:
    """A variable with its axes in MATLAB's order, which is the reverse of the file's."""

    dtype = np.dtype(complex)

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, key: Any) -> np.ndarray:
        values = self._dataset[key[::-1] if isinstance(key, tuple) else (..., key)]
        return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
