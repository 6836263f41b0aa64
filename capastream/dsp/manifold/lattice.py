"""Spreads scattered nodes over a lattice, so that they can be scanned as a product grid is.

This is the first step of a non-uniform Fourier transform. Its kernel is that of Barnett, Magland
and af Klinteberg, "A parallel non-uniform fast Fourier transform library based on an 'exponential
of semicircle' kernel" (2019).
"""

import math

import numpy as np

from capastream.dsp.common.jit import compiled

# With cells a quarter of a wavelength wide, so many leave a beam wrong by one part in 10⁵.
_TAPS, _CELL_RADIANS = 6, math.pi / 2
_SHARPNESS = 2.3 * _TAPS


def lattice_shape(phases: np.ndarray) -> tuple[int, int] | None:
    """For nodes with these (2, N) phases at the horizon, if a lattice makes their scan quicker."""
    rows, columns = (math.ceil(np.ptp(side) / _CELL_RADIANS) + _TAPS + 1 for side in phases)
    return (rows, columns) if phases.shape[1] > rows + columns else None


class Lattice:
    def __init__(self, phases: np.ndarray, shape: tuple[int, int]) -> None:
        self._shape = shape
        origins = phases.min(axis=1) - _CELL_RADIANS * _TAPS / 2
        self.phases = [
            o + _CELL_RADIANS * np.arange(n) for o, n in zip(origins, shape, strict=True)
        ]
        """Of its rows, and of its columns."""
        places = (phases - origins[:, None]) / _CELL_RADIANS
        firsts = np.ceil(places - _TAPS / 2).clip(0).astype(np.int64)
        self._corners = firsts[0] * shape[1] + firsts[1]
        offsets = (firsts - places)[..., None] + np.arange(_TAPS)
        self._taps = _kernel(offsets).astype(np.float32)

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """(rows, columns, M) for (M, N) `vectors` in single precision."""
        nodes = np.ascontiguousarray(vectors.T).view(np.float32)
        cells = np.zeros((math.prod(self._shape), len(vectors)), np.complex64)
        _spread(nodes, self._corners, self._taps, self._shape[1], cells.view(np.float32))
        return cells.reshape(*self._shape, len(vectors))


def kernel_gain(cosines: np.ndarray) -> np.ndarray:
    """What spreading along one axis multiplies a beam by, at each of these direction cosines."""
    offsets, step = np.linspace(-_TAPS / 2, _TAPS / 2, 121, retstep=True)
    return np.cos(_CELL_RADIANS * np.outer(cosines, offsets)) @ _kernel(offsets) * step


def _kernel(cells: np.ndarray) -> np.ndarray:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * cells / _TAPS) ** 2, 0)) - 1))


@compiled("float32:2", "int64:1", "float32:3", "int64", "out float32:2")
def _spread(
    nodes: np.ndarray, corners: np.ndarray, taps: np.ndarray, columns: int, cells: np.ndarray
) -> None:
    """Each node and each cell has a row, with the parts of all vectors."""
    width = nodes.shape[1]
    spread, flat = np.empty(_TAPS * width, np.float32), cells.reshape(-1)
    for n in range(len(corners)):
        for j in range(_TAPS):
            part = spread[j * width : (j + 1) * width]
            for k in range(width):
                part[k] = taps[1, n, j] * nodes[n, k]
        for i in range(_TAPS):
            tap, row = taps[0, n, i], flat[(corners[n] + i * columns) * width :]
            for k in range(len(spread)):
                row[k] += tap * spread[k]
