"""The .npy files that array and scene files, and options, name."""

from pathlib import Path

import numpy as np

from capastream.errors import InputError
from capastream.textfile import naming


def load_numbers(path: Path) -> np.ndarray:
    """Mapped first, so that a header that claims too much is refused before it takes memory."""
    with naming(path):
        try:
            table = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, TypeError, EOFError, OverflowError):
            table = None
        if not isinstance(table, np.ndarray) or table.dtype.kind not in "biufc":
            raise InputError("is not a .npy file of numbers; save it with numpy.save")
        return np.array(table)
