"""A sliding window, a small basis, and each slice's covariance times that basis.

A hop costs one product with the new snapshots. The whole window is read only to add a vector.
"""

from itertools import pairwise

import numpy as np

from capastream.dsp.jit import kernel
from capastream.dsp.products import add_slice_products, node_moments
from capastream.dsp.ring import Ring
from capastream.dsp.window import SLICES, Window

# A window that starts off the grid of slices has a partial one at each end.
_SLOTS = SLICES + 1


class WindowImages:
    def __init__(self, nodes: int, length: int) -> None:
        self.ring = Ring(length, (nodes,), np.complex64)
        self.gain = np.ones(nodes)
        self.basis = np.empty((0, nodes), complex)
        """Orthonormal rows."""
        self.slots: dict[tuple[int, int], int] = {}
        """Where each slice's sums are kept, by its span, in order of time."""
        self.moments = np.zeros((_SLOTS, 2, nodes), complex)
        self._images = np.zeros((0, _SLOTS, nodes), complex)
        self._stop: int | None = None

    def advance(self, window: Window) -> bool:
        """Slide to `window`, and say whether it follows on from the last."""
        follows = window.previous_stop is not None and window.previous_stop == self._stop
        known = max(self._stop or 0, window.start) if follows else window.start
        first, self._stop = window.stop - len(window.snapshots), window.stop
        self.ring.clear(known, first)
        self.ring.write(first, window.snapshots)
        self._add(self._reslot(window.edges, follows), 0)
        return follows

    def total(self) -> np.ndarray:
        """(basis, N): the whitened Σ x xᴴ of the whole window, times each basis vector."""
        return sum_slots(self._images[: len(self.basis)])

    def overlaps(self, mix: np.ndarray) -> np.ndarray:
        """(slices, M, M): each slice's Σ x xᴴ between the M vectors `mix @ basis`."""
        order = np.array(list(self.slots.values()))
        return _overlaps(self.basis, self._images[: len(self.basis)], mix, order)

    def extend(self, vectors: np.ndarray) -> np.ndarray:
        """Add what is new in `vectors` to the basis, and return the window's images of that."""
        known = len(self.basis)
        self.basis = _orthonormal(np.concatenate([self.basis, vectors]), known)
        if len(self.basis) > len(self._images):
            room = np.empty((2 * len(self.basis), *self._images.shape[1:]), complex)
            room[:known], self._images = self._images[:known], room
        added = self._images[known : len(self.basis)]
        added[:] = 0
        self._add({slot: span for span, slot in self.slots.items()}, known)
        return sum_slots(added)

    def transform(self, matrix: np.ndarray) -> None:
        """Replace the basis by `matrix` times it."""
        images = self._images[: len(self.basis)]
        self._images[: len(matrix)] = np.tensordot(matrix, images, 1)
        self.basis = matrix @ self.basis

    def regain(self, gain: np.ndarray) -> None:
        """Carry the basis over to new gains."""
        start, self.basis, self.gain = self.basis * (gain > 0), self.basis[:0], gain
        self.extend(start)

    def _reslot(self, edges: list[int], follows: bool) -> dict[int, tuple[int, int]]:
        """Keep the slices that stay or grow, and return the rows that each slot has yet to add."""
        spans = list(pairwise(edges))
        begun = {start: (stop, slot) for (start, stop), slot in self.slots.items() if follows}
        kept = {begun[start][1] for start, _ in spans if start in begun}
        for slot in set(self.slots.values()) - kept:
            self.moments[slot] = self._images[: len(self.basis), slot] = 0
        free = iter(sorted(set(range(_SLOTS)) - kept))
        self.slots, missing = {}, {}
        for start, stop in spans:
            reached, slot = begun.get(start) or (start, next(free))
            self.slots[start, stop] = slot
            if reached < stop:
                missing[slot] = reached, stop
                for piece in self.ring.pieces(reached, stop):
                    self.moments[slot] += node_moments(piece)
        return missing

    def _add(self, rows: dict[int, tuple[int, int]], first_vector: int) -> None:
        spans, probes = np.zeros((_SLOTS, 2), np.int64), self.basis[first_vector:]
        for slot, (start, stop) in rows.items():
            spans[slot] = start % len(self.ring.rows), stop - start
        if len(probes):
            images = self._images[first_vector : len(self.basis)]
            add_slice_products(self.ring.rows, spans, self.gain, self.moments, probes, images)


@kernel("complex128:3", brief=True)
def sum_slots(parts: np.ndarray) -> np.ndarray:
    """The sum over the middle axis."""
    count, slots, size = parts.shape
    total = np.zeros((count, size), np.complex128)
    for k in range(count):
        for slot in range(slots):
            for n in range(size):
                total[k, n] += parts[k, slot, n]
    return total


@kernel("complex128:1", "complex128:1")
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    re = im = 0.0
    for n in range(len(left)):
        re += left[n].real * right[n].real + left[n].imag * right[n].imag
        im += left[n].real * right[n].imag - left[n].imag * right[n].real
    return complex(re, im)


@kernel("complex128:2", "complex128:3", "complex128:2", "int64:1", brief=True)
def _overlaps(
    basis: np.ndarray, images: np.ndarray, mix: np.ndarray, order: np.ndarray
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
                product = _inner(probe, images[k, order[part]])
                for j in range(size):
                    overlaps[part, i, j] += product * mix[j, k]
    return overlaps


@kernel("out complex128:2", "int64")
def _orthonormal(rows: np.ndarray, known: int) -> np.ndarray:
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
