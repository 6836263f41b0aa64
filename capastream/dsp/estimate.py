"""One estimate from a whole recording, or from a covariance matrix."""

from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.forms import NOTHING, outer_sum
from capastream.dsp.locate import Locator, Method
from capastream.dsp.results import Detection
from capastream.dsp.screening import Screen
from capastream.dsp.sliding import SlidingWindow, as_snapshots
from capastream.dsp.subspace import Recovery, RecoverySettings
from capastream.dsp.window import SLICES, Window, slice_edges
from capastream.errors import InputError

_BLOCK_BYTES = 32 << 20


class Rows(Protocol):
    """Snapshots that can be read a span at a time, such as an array or a recording."""

    def __len__(self) -> int: ...
    def __getitem__(self, span: slice, /) -> np.ndarray: ...


def whole_window(samples: Rows, array: Array) -> Window:
    """All of `samples` as one window. A long recording is summed a block at a time."""
    length, nodes = len(samples), array.nodes
    if length < 2:
        raise InputError(f"an estimate needs at least 2 snapshots, and there are {length}")
    block = _BLOCK_BYTES // (8 * nodes)
    if length <= max(block, 4 * SLICES * nodes):
        return next(SlidingWindow(array, length, length).push(samples[0:length]))
    edges = slice_edges(0, length, 0)
    sums = np.zeros((len(edges) - 1, nodes, nodes), complex)
    counts, flags = [0] * len(sums), set()
    for number, (start, stop) in enumerate(pairwise(edges)):
        for first in range(start, stop, block):
            rows = as_snapshots(samples[first : min(stop, first + block)], array)
            screen = Screen(len(rows))
            sums[number] += outer_sum(screen.admit(0, rows, None))
            (good,), found = screen.summary([0, len(rows)])
            counts[number] += good
            flags.update(found)
    return Window(
        form="covariance",
        edges=edges,
        counts=counts,
        flags=sorted(flags),
        matrix=sums,
        snapshots=NOTHING,
    )


def covariance_window(matrix: np.ndarray, snapshots: int, array: Array, start: int = 0) -> Window:
    """A window from E[x xᴴ], averaged over `snapshots`."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a covariance must be a square matrix, not {matrix.shape}")
    array.check_channels(len(matrix))
    if snapshots < 2:
        raise InputError(f"a covariance must average at least 2 snapshots, not {snapshots}")
    matrix, flags = np.asarray(matrix, complex), []
    if not np.isfinite(matrix).all():
        matrix, flags = np.zeros_like(matrix), ["nonfinite"]
    elif not matrix.any():
        flags = ["silent"]
    elif abs(matrix - matrix.conj().T).max() > 1e-3 * abs(matrix).max():
        raise InputError("the covariance is not Hermitian; give the whole of E[x xᴴ]")
    elif matrix.diagonal().real.min() < 0 or not matrix.diagonal().any():
        raise InputError("the covariance's diagonal must hold each node's power; give E[x xᴴ]")
    return Window(
        form="covariance",
        edges=[start, start + snapshots],
        counts=[0 if flags else snapshots],
        flags=flags,
        matrix=(matrix + matrix.conj().T)[None] * (snapshots / 2),
        snapshots=NOTHING,
    )


def estimate(
    samples: np.ndarray,
    array: Array,
    sources: Any = "auto",
    *,
    method: Method = "ml",
    covariance: int | None = None,
    **settings: Any,
) -> list[Detection]:
    """The sources in (snapshots, nodes) `samples`, strongest first.

    With `covariance`, `samples` is E[x xᴴ] averaged over that many snapshots. Other `settings`
    are those of `EigenRecovery`.
    """
    if covariance is None:
        window = whole_window(samples, array)
    else:
        window = covariance_window(samples, covariance, array)
    recovery = Recovery(array, RecoverySettings(sources=sources, **settings))
    return Locator(array, method).detect(recovery.update(window))
