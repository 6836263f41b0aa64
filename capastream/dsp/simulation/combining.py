"""An emulated combiner, whose patterns can be replaced while it runs."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.jit import compiled


class EmulatedCombiner:
    def __init__(self, array: Array) -> None:
        assert array.chains is not None
        self._chains, self._areas = array.chains, array.weights
        self._scheduled = lru_cache(maxsize=128)(self._of_cycle)
        self._next: list[tuple[Any, np.ndarray]] = []
        self._loaded: list[tuple[Any, np.ndarray]] = []
        self._first_dwell = 0
        self._named: list[tuple[int, Any]] = []

    def take_named(self) -> list[tuple[int, Any]]:
        """Where each dwell with a loaded pattern began since the last call, and its name."""
        named, self._named = self._named, []
        return named

    def load(self, names: Sequence[Any], patterns: np.ndarray) -> None:
        """A cycle of (P, K, N) `patterns`, to begin with the next dwell."""
        self._next = list(zip(names, map(self._as_planes, patterns), strict=True))

    def apply(self, field: np.ndarray, index: int, out: np.ndarray) -> None:
        """From the `field` at the nodes, whose first snapshot has this `index`."""
        dwell, row = self._chains.dwell, 0
        while row < len(field):
            number, offset = divmod(index + row, dwell)
            if not offset and self._next:
                self._loaded, self._next, self._first_dwell = self._next, [], number
            if self._loaded:
                name, planes = self._loaded[(number - self._first_dwell) % len(self._loaded)]
                if not offset:
                    self._named.append((index + row, name))
            else:
                planes = self._scheduled(self._chains.scheduled(index + row))
            rows = slice(row, row := row + dwell - offset)
            _combine(field[rows].view(np.float32), planes, out[rows])

    def _of_cycle(self, place: int) -> np.ndarray:
        return self._as_planes(self._chains.pattern(place))

    def _as_planes(self, pattern: np.ndarray) -> np.ndarray:
        """(K, 2, 2N): what multiplies interleaved I and Q to give each chain's I, and its Q."""
        mixing = (pattern.astype(complex) * self._areas).conj()
        return np.stack([mixing, 1j * mixing], axis=1).view(float)


@compiled("float32:2", "float64:3", "out complex64:2")
def _combine(field: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """BLAS would round differently for reads of different lengths."""
    for t in range(len(field)):
        for chain in range(len(planes)):
            real = imag = 0.0
            for n in range(field.shape[1]):
                real += planes[chain, 0, n] * field[t, n]
                imag += planes[chain, 1, n] * field[t, n]
            out[t, chain] = complex(real, imag)
