"""A sliding window, a small basis, and each sub-window's covariance times that basis.

A hop costs one product with the new snapshots. The whole window is read only to add a vector.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.covariance.matvec import covariance_product, node_moments
from capastream.dsp.covariance.window import SUBWINDOWS, Window, subwindow_length

# A window that starts off the grid of sub-windows has a partial one at each end.
_SLOTS = SUBWINDOWS + 1
SINGLE_ROUNDING = 1e-6
"""Of a product in single precision."""
# Of one in double precision, with samples in single.
_PRECISE_ROUNDING = 1e-9


@dataclass
class Subwindow:
    start: int
    stop: int
    slot: int
    """Where its sums are kept."""
    room: np.ndarray
    """Its snapshots, with zeros for missing ones, and perhaps space for those to come."""

    @property
    def rows(self) -> np.ndarray:
        return self.room[: self.stop - self.start]


class CovarianceOperator:
    def __init__(self, nodes: int) -> None:
        self.gain = np.ones(nodes)
        self.basis = np.empty((0, nodes), complex)
        """Orthonormal rows."""
        self.subwindows: list[Subwindow] = []
        self.precise = False
        """Whether products are in double precision, which takes three times as long."""
        self.moments = np.zeros((_SLOTS, 2, nodes), complex)
        self._products = np.zeros((0, _SLOTS, nodes), complex)

    def advance(self, window: Window) -> bool:
        """Slide to `window`, and say whether it follows on from the last."""
        follows = bool(self.subwindows) and window.previous_stop == self.subwindows[-1].stop
        self._drop_before(window.start if follows else None)
        for start, stop in list(pairwise(window.edges))[max(0, len(self.subwindows) - 1) :]:
            if not self.subwindows or self.subwindows[-1].start != start:
                slot = min(set(range(_SLOTS)) - {part.slot for part in self.subwindows})
                self.subwindows.append(Subwindow(start, start, slot, window.snapshots[:0]))
            if self.subwindows[-1].stop < stop:
                self._grow(self.subwindows[-1], stop, window)
        return follows

    @property
    def rounding(self) -> float:
        return _PRECISE_ROUNDING if self.precise else SINGLE_ROUNDING

    @property
    def precision(self) -> type:
        return complex if self.precise else np.complex64

    def energy(self, slot: int) -> float:
        """A sub-window's whitened Σ |x|²."""
        return float(self.moments[slot, 1].real @ self.gain**2)

    def known_products(self, part: Subwindow) -> np.ndarray:
        return self._products[: len(self.basis), part.slot]

    def subwindow_product(self, part: Subwindow, vectors: np.ndarray) -> np.ndarray:
        """Its whitened Σ x xᴴ times any `vectors`, which takes a pass over its snapshots."""
        return self._multiply(part.rows, part.slot, vectors)

    def total(self) -> np.ndarray:
        """(basis, N): the whitened Σ x xᴴ of the whole window, times each basis vector."""
        return self._products[: len(self.basis)].sum(axis=1)

    def overlaps(self, mix: np.ndarray) -> np.ndarray:
        """(sub-windows, M, M): each sub-window's Σ x xᴴ between the M vectors `mix @ basis`."""
        products = self._products[: len(self.basis)]
        flat = products.reshape(-1, products.shape[2]) @ (mix @ self.basis).conj().T
        overlaps = flat.reshape(*products.shape[:2], len(mix)).transpose(1, 2, 0) @ mix.T
        return overlaps[[part.slot for part in self.subwindows]]

    def subtract(self, mix: np.ndarray, vectors: np.ndarray) -> None:
        """Take `mix @ basis` from `vectors`, and make them orthonormal again."""
        vectors -= mix @ self.basis
        orthonormal(vectors, 0)

    def extend(self, vectors: np.ndarray) -> np.ndarray:
        """Add what is new in `vectors` to the basis, and return the window's products of that."""
        known = len(self.basis)
        self.basis = orthonormal(np.concatenate([self.basis, vectors]), known)
        if len(self.basis) > len(self._products):
            room = np.empty((2 * len(self.basis) + 8, *self._products.shape[1:]), complex)
            room[:known], self._products = self._products[:known], room
        added = self._products[known : len(self.basis)]
        added[:] = 0
        for part in self.subwindows if len(added) else ():
            added[:, part.slot] = self._multiply(part.rows, part.slot, self.basis[known:])
        return added.sum(axis=1)

    def transform(self, matrix: np.ndarray) -> None:
        """Replace the basis by `matrix` times it."""
        products = self._products[: len(self.basis)]
        self._products[: len(matrix)] = np.tensordot(matrix, products, 1)
        self.basis = matrix @ self.basis

    def forget_basis(self) -> None:
        self.basis = self.basis[:0]

    def regain(self, gain: np.ndarray) -> None:
        """Carry the basis over to new gains."""
        start, self.basis, self.gain = self.basis * (gain > 0), self.basis[:0], gain
        self.extend(start)

    def _drop_before(self, start: int | None) -> None:
        """Sums are never subtracted from, so a sub-window that has partly left is summed afresh."""
        while self.subwindows and (start is None or self.subwindows[0].start < start):
            part = self.subwindows.pop(0)
            self.moments[part.slot] = self._products[: len(self.basis), part.slot] = 0
            if start is not None and start < part.stop:
                rest = Subwindow(start, part.stop, part.slot, part.room[start - part.start :])
                self.subwindows.insert(0, rest)
                self._add(rest.rows, rest.slot)

    def _grow(self, part: Subwindow, stop: int, window: Window) -> None:
        """Lengthen `part` to `stop`. Snapshots that fill a sub-window are kept with no copy."""
        offset = window.stop - len(window.snapshots)
        first = min(max(part.stop, offset), stop)
        fresh = window.snapshots[max(0, first - offset) : max(0, stop - offset)]
        if first == part.start:
            part.room = fresh
        else:
            if len(part.room) < stop - part.start:
                longest = subwindow_length(window.stop - window.start)
                room = np.zeros((longest, len(self.gain)), np.complex64)
                room[: part.stop - part.start], part.room = part.rows, room
            part.room[first - part.start : stop - part.start] = fresh
        part.stop = stop
        self._add(fresh, part.slot)

    def _add(self, rows: np.ndarray, slot: int) -> None:
        self.moments[slot] += node_moments(rows)
        if len(self.basis):
            self._products[: len(self.basis), slot] += self._multiply(rows, slot, self.basis)

    def _multiply(self, rows: np.ndarray, slot: int, vectors: np.ndarray) -> np.ndarray:
        return covariance_product(
            rows, self.gain, vectors, self.energy(slot) ** 0.5, self.precision
        )


@compiled("complex128:1", "complex128:1")
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    re = im = 0.0
    for n in range(len(left)):
        re += left[n].real * right[n].real + left[n].imag * right[n].imag
        im += left[n].real * right[n].imag - left[n].imag * right[n].real
    return complex(re, im)


@compiled("out complex128:2", "int64")
def orthonormal(rows: np.ndarray, known: int) -> np.ndarray:
    """Gram-Schmidt on the rows after the first `known`. Spent ones are left out."""
    for new in range(known, len(rows)):
        vector = rows[new]
        energy = left = _inner(vector, vector).real
        for _ in range(2):
            for k in range(known):
                share = _inner(rows[k], vector)
                for n in range(len(vector)):
                    vector[n] -= share * rows[k, n]
            left = _inner(vector, vector).real
            if left > 1e-4 * energy:  # Too little has cancelled for its rounding to matter.
                break
        if left > 1e-16 * energy:
            scale = 1 / np.sqrt(left)
            for n in range(len(vector)):
                rows[known, n] = complex(vector[n].real * scale, vector[n].imag * scale)
            known += 1
    return rows[:known]
