"""A sliding window, a small basis, and each sub-window's covariance times that basis.

A hop costs one product with the new snapshots. The whole window is read only to add a vector.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.covariance.matvec import add_covariance_product, node_moments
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
        """Whether products are in double precision, which takes several times as long."""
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

    def energy(self, part: Subwindow) -> float:
        """Its whitened Σ |x|²."""
        return float(self.moments[part.slot, 1].real @ self.gain**2)

    def known_products(self, part: Subwindow) -> np.ndarray:
        return self._products[: len(self.basis), part.slot]

    def subwindow_product(self, part: Subwindow, vectors: np.ndarray) -> np.ndarray:
        """Its whitened Σ x xᴴ times any `vectors`, which takes a pass over its snapshots."""
        products = np.zeros((len(vectors), 1, len(self.gain)), complex)
        self._multiply(part.rows, self.moments[part.slot], vectors, products, 0)
        return products[:, 0]

    def total(self) -> np.ndarray:
        """(basis, N): the whitened Σ x xᴴ of the whole window, times each basis vector."""
        return sum_slots(self._products[: len(self.basis)])

    def overlaps(self, mix: np.ndarray) -> np.ndarray:
        """(sub-windows, M, M): each sub-window's Σ x xᴴ between the M vectors `mix @ basis`."""
        order = np.array([part.slot for part in self.subwindows])
        return _overlaps(self.basis, self._products[: len(self.basis)], mix, order)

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
            self._multiply(part.rows, self.moments[part.slot], self.basis[known:], added, part.slot)
        return sum_slots(added)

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
            products = self._products[: len(self.basis)]
            self._multiply(rows, self.moments[slot], self.basis, products, slot)

    def _multiply(
        self, rows: np.ndarray, moments: np.ndarray, vectors: np.ndarray, out: np.ndarray, slot: int
    ) -> None:
        if self.precise:
            whitened = rows * self.gain
            out[:, slot] += (whitened @ vectors.conj().T).conj().T @ whitened
        else:
            add_covariance_product(rows, self.gain, moments, vectors, out, slot)


@compiled("complex128:3", brief=True)
def sum_slots(parts: np.ndarray) -> np.ndarray:
    """The sum over the middle axis."""
    count, slots, size = parts.shape
    total = np.zeros((count, size), np.complex128)
    for k in range(count):
        for slot in range(slots):
            for n in range(size):
                total[k, n] += parts[k, slot, n]
    return total


@compiled("complex128:1", "complex128:1")
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    re = im = 0.0
    for n in range(len(left)):
        re += left[n].real * right[n].real + left[n].imag * right[n].imag
        im += left[n].real * right[n].imag - left[n].imag * right[n].real
    return complex(re, im)


@compiled("complex128:2", "complex128:3", "complex128:2", "int64:1", brief=True)
def _overlaps(
    basis: np.ndarray, products: np.ndarray, mix: np.ndarray, order: np.ndarray
) -> np.ndarray:
    size = len(mix)
    overlaps = np.zeros((len(order), size, size), np.complex128)
    for i in range(size):
        probe = np.zeros(basis.shape[1], np.complex128)
        for k in range(len(basis)):
            for n in range(len(probe)):
                probe[n] += mix[i, k] * basis[k, n]
        for k in range(len(basis)):
            for part in range(len(order)):
                product = _inner(probe, products[k, order[part]])
                for j in range(size):
                    overlaps[part, i, j] += product * mix[j, k]
    return overlaps


@compiled("out complex128:2", "int64")
def orthonormal(rows: np.ndarray, known: int) -> np.ndarray:
    """Gram-Schmidt, twice over, on the rows after the first `known`. Spent ones are left out."""
    for new in range(known, len(rows)):
        vector = rows[new]
        energy = _inner(vector, vector).real
        for turn in range(2 * known):
            other = rows[turn % known]
            share = _inner(other, vector)
            for n in range(len(vector)):
                vector[n] -= share * other[n]
        left = _inner(vector, vector).real
        if left > 1e-16 * energy:
            for n in range(len(vector)):
                rows[known, n] = vector[n] * (1 / np.sqrt(left))
            known += 1
    return rows[:known]
