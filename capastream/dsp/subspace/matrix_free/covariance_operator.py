"""A sliding window, a small basis, and each sub-window's covariance times that basis.

A hop costs one product with the new snapshots. A vector that joins the basis needs its products
with the older sub-windows too, which are either read from their snapshots or predicted.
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
    count: int = 0
    """Of its good snapshots."""
    energy: float = 0.0
    """Its whitened Σ |x|²."""
    is_fresh: bool = True
    """Whether it has changed since the window was last solved."""

    @property
    def rows(self) -> np.ndarray:
        return self.room[: self.stop - self.start]


class CovarianceOperator:
    """With the basis V and a sub-window's whitened sum S = Σ x xᴴ, it keeps S V and Vᴴ S V."""

    def __init__(self, nodes: int) -> None:
        self.gain, self.nodes = np.ones(nodes), nodes
        self.basis = np.empty((0, nodes), complex)
        """Orthonormal rows."""
        self.subwindows: list[Subwindow] = []
        self.snapshots = 0
        self.precise = False
        """Whether products are in double precision, which takes three times as long."""
        self.moments = np.zeros((_SLOTS, 2, nodes), complex)
        self.projections = np.zeros((_SLOTS, 0, 0), complex)
        """Vᴴ S V, by slot."""
        self.unread = np.zeros((_SLOTS, 0, 0), complex)
        """Likewise: T times the projector onto the vectors whose products are predicted."""
        self._products = np.zeros((0, _SLOTS, nodes), complex)
        self._squared_gain = self.gain

    def advance(self, window: Window) -> bool:
        """Slide to `window`, and say whether it follows on from the last."""
        follows = bool(self.subwindows) and window.previous_stop == self.subwindows[-1].stop
        self._drop_before(window.start if follows else None)
        for start, stop in pairwise(window.edges[max(0, len(self.subwindows) - 1) :]):
            if not self.subwindows or self.subwindows[-1].start != start:
                slot = min(set(range(_SLOTS)) - {part.slot for part in self.subwindows})
                self.subwindows.append(Subwindow(start, start, slot, window.snapshots[:0]))
            if self.subwindows[-1].stop < stop:
                self._grow(self.subwindows[-1], stop, window)
        for part, count in zip(self.subwindows, window.counts, strict=True):
            part.count = count
        self.snapshots = sum(window.counts)
        return follows

    @property
    def rounding(self) -> float:
        return _PRECISE_ROUNDING if self.precise else SINGLE_ROUNDING

    @property
    def products(self) -> np.ndarray:
        """(basis, slots, N): S V."""
        return self._products[: len(self.basis)]

    def multiply(self, part: Subwindow, vectors: np.ndarray) -> np.ndarray:
        """Its S times any `vectors`, which takes a pass over its snapshots."""
        return self._multiply(part.rows, part, vectors)

    def extend(self, vectors: np.ndarray, predicted: bool = False) -> np.ndarray:
        """Add what is new in `vectors` to the basis, and return its (new, slots, N) products.

        If they are `predicted`, only the fresh sub-windows are read.
        """
        known, older = len(self.basis), self.projections
        basis = orthonormal(np.concatenate([self.basis, vectors]), known)
        if len(basis) > len(self._products):
            room = np.empty((len(basis) + 8, *self._products.shape[1:]), complex)
            room[:known], self._products = self._products[:known], room
        new, added = basis[known:], self._products[known : len(basis)]
        if not len(new):
            return added
        added[:] = self._expected_products(new) if predicted else 0
        unread = np.zeros((_SLOTS, len(basis), len(basis)), complex)
        unread[:, :known, :known], self.unread = self.unread, unread
        for part in self.subwindows:
            if part.is_fresh or not predicted:
                added[:, part.slot] = self.multiply(part, new)
            else:
                np.fill_diagonal(unread[part.slot, known:, known:], max(part.count - known, 0))
        columns = (added.reshape(-1, len(self.gain)) @ basis.conj().T).reshape(len(new), _SLOTS, -1)
        self.basis, self.projections = basis, np.empty((_SLOTS, len(basis), len(basis)), complex)
        self.projections[:, :known, :known] = older
        self.projections[:, known:] = columns.conj().swapaxes(0, 1)
        self.projections[:, :known, known:] = columns[..., :known].transpose(1, 2, 0)
        return added

    def transform(self, matrix: np.ndarray) -> None:
        """Replace the basis by `matrix` times it."""
        mixed = matrix @ self.products.reshape(len(self.basis), _SLOTS * len(self.gain))
        self._products[: len(matrix)] = mixed.reshape(len(matrix), _SLOTS, len(self.gain))
        self.basis = matrix @ self.basis
        self.projections = matrix.conj() @ self.projections @ matrix.T
        self.unread = matrix.conj() @ self.unread @ matrix.T

    def forget_basis(self) -> None:
        self.basis, self.projections = self.basis[:0], self.projections[:, :0, :0]
        self.unread = self.unread[:, :0, :0]

    def regain(self, gain: np.ndarray) -> None:
        """Carry the basis over to new gains."""
        start = self.basis * (gain > 0)
        self.gain, self._squared_gain, self.nodes = gain, gain**2, int(np.count_nonzero(gain))
        for part in self.subwindows:
            self._renew(part)
        self.forget_basis()
        self.extend(start)

    def _expected_products(self, new: np.ndarray) -> np.ndarray:
        """The mean of S W given S V, for `new` rows W outside the basis.

        A snapshot is its regression on the beams Vᴴx, which S V gives, plus white noise. So a wave
        that the beams receive is predicted at all nodes, wherever it came from at the time.
        """
        products, known = self.products, len(self.basis)
        energies, counts = np.zeros(_SLOTS), np.ones(_SLOTS)
        for part in self.subwindows:
            energies[part.slot], counts[part.slot] = part.energy, part.count or 1
        cross = (products.reshape(-1, len(self.gain)) @ new.conj().T).conj()
        cross = cross.reshape(known, _SLOTS, len(new)).swapaxes(0, 1)
        outside = np.maximum(energies - self.projections.trace(0, 1, 2).real, 0)
        # One snapshot's noise keeps the regression regular, however few snapshots there are.
        loading = outside / (counts * self.nodes) + self.rounding / 10 * energies + (energies == 0)
        slopes = np.linalg.solve(self.projections + loading[:, None, None] * np.eye(known), cross)
        outside -= (cross.conj() * slopes).real.sum(axis=(1, 2))
        noise = np.maximum(outside, 0) * np.maximum(1 - known / counts, 0)
        expected = slopes.swapaxes(1, 2) @ products.swapaxes(0, 1)
        expected += (noise / max(self.nodes - known - len(new), 1))[:, None, None] * new
        return np.asarray(expected.swapaxes(0, 1))

    def _drop_before(self, start: int | None) -> None:
        """Sums are never subtracted from, so a sub-window that has partly left is summed afresh."""
        while self.subwindows and (start is None or self.subwindows[0].start < start):
            part = self.subwindows.pop(0)
            self.moments[part.slot] = self.products[:, part.slot] = 0
            self.projections[part.slot] = self.unread[part.slot] = 0
            if start is not None and start < part.stop:
                rest = Subwindow(start, part.stop, part.slot, part.room[start - part.start :])
                self.subwindows.insert(0, rest)
                self._add(rest.rows, rest)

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
        self._add(fresh, part)

    def _add(self, rows: np.ndarray, part: Subwindow) -> None:
        self.moments[part.slot] += node_moments(rows)
        self._renew(part)
        if len(self.basis):
            products = self._multiply(rows, part, self.basis)
            self.products[:, part.slot] += products
            self.projections[part.slot] += self.basis.conj() @ products.T

    def _renew(self, part: Subwindow) -> None:
        part.is_fresh = True
        part.energy = float(self.moments[part.slot, 1].real @ self._squared_gain)

    def _multiply(self, rows: np.ndarray, part: Subwindow, vectors: np.ndarray) -> np.ndarray:
        precision = complex if self.precise else np.complex64
        return covariance_product(rows, self.gain, vectors, part.energy**0.5, precision)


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
