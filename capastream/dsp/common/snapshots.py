"""The one form that every stage takes samples in."""

import numpy as np

from capastream.arrays.array import Array
from capastream.errors import InputError

DEFAULT_RATE = 10_000.0


def as_snapshots(samples: np.ndarray, array: Array) -> np.ndarray:
    """`samples` as contiguous complex64 rows, copied only if they are not that already."""
    if samples.ndim != 2 or samples.dtype.kind != "c":
        raise InputError(
            f"snapshots must be complex and shaped (snapshots, nodes), "
            f"not {samples.dtype} {samples.shape}"
        )
    array.check_channels(samples.shape[1])
    flags = samples.flags
    if (
        type(samples) is np.ndarray
        and samples.dtype == np.complex64
        and flags.c_contiguous
        and flags.aligned
    ):
        return samples
    with np.errstate(over="ignore", invalid="ignore"):  # What overflows is flagged as non-finite.
        return np.require(samples, np.complex64, ["C", "A", "E"])
