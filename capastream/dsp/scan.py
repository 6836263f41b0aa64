"""The coarse scan: beam power on a grid of directions, and its peaks."""

import math

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.jit import kernel
from capastream.errors import InputError

_STEPS_PER_BEAM = 4
_MAX_STEP = 0.05
_MAX_GRID_POINTS = 20_000_000
_TABLE_VALUES = 8_000_000


def scan_steps(array: Array) -> np.ndarray:
    """The grid's spacing along each axis of the sky."""
    sky = array.sky
    steps = np.minimum(sky.beamwidths / _STEPS_PER_BEAM, _MAX_STEP)
    size = np.prod(2 / steps) if sky.rank < 3 else 2 * (math.pi / steps.min()) ** 2
    if size > _MAX_GRID_POINTS:
        raise InputError(
            f"the array's beams are so narrow that a scan needs {size:.1e} points, over the "
            f"limit of {_MAX_GRID_POINTS:.0e}; check the units of its lengths and frequency"
        )
    return steps


class ScanGrid:
    """Points a quarter of a beamwidth apart over all that an array can see."""

    def __init__(self, array: Array) -> None:
        sky = array.sky
        self._phases, self._shape = sky.phases, array.grid if sky.rank == 2 else None
        steps = scan_steps(array)
        if sky.rank == 3:
            self.points = _sphere(float(steps.min()), sky.sees_below)
            self._visible = np.ones(self.points.shape[:2], np.float32)
            fits = self._visible.size * array.nodes <= _TABLE_VALUES
            self._table = _conjugate_steering(self.points, self._phases) if fits else None
            return
        axes = [np.linspace(-1, 1, 2 * math.ceil(1 / step) + 1) for step in steps]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        self.points = points.reshape(len(axes[0]), -1, sky.rank)
        """(rows, columns, rank)"""
        self._visible = (np.linalg.norm(self.points, axis=-1) <= 1 + steps.max()).astype(np.float32)
        phases = list(self._phases)
        if self._shape is not None:
            phases = [phases[0][:: self._shape[1]], phases[1][: self._shape[1]]]
        self._factors = [
            _conjugate_steering(axis[:, None], along[None])
            for axis, along in zip(axes, phases, strict=True)
        ]
        if self._shape is not None:
            across = self._factors[1].T
            self._across = np.ascontiguousarray([across.real, across.imag])

    def power(self, vectors: np.ndarray) -> np.ndarray:
        """Σ |aᴴ v|² over the rows v of `vectors`, for the plain steering vector a of each point."""
        vectors = np.ascontiguousarray(vectors, np.complex64)
        power = np.zeros(self._visible.shape, np.float32)
        if self._shape is not None:
            _separable_power(
                vectors.reshape(-1, *self._shape), self._factors[0], self._across, power
            )
        elif self.points.shape[2] == 3:
            for row, points in enumerate(self.points):
                table = self._table[row] if self._table is not None else None
                table = _conjugate_steering(points, self._phases) if table is None else table
                power[row] = (abs(table @ vectors.T) ** 2).sum(axis=1)
        elif self.points.shape[2] == 2:
            for vector in vectors:
                power += abs(self._factors[0] * vector @ self._factors[1].T) ** 2
        else:
            power[:, 0] = (abs(self._factors[0] @ vectors.T) ** 2).sum(axis=1)
        return power * self._visible

    def places(self, points: np.ndarray) -> np.ndarray:
        """The fractional (row, column) of each of (..., rank) `points`."""
        rows, columns, rank = self.points.shape
        if rank < 3:
            places = (points.clip(-1, 1) + 1) / 2 * np.array([rows - 1, columns - 1])[:rank]
            return np.concatenate([places, 0 * places], axis=-1)[..., :2]
        lowest, heights = math.asin(self.points[0, 0, 2]), np.arcsin(points[..., 2].clip(-1, 1))
        row = np.maximum(heights - lowest, 0) / (math.pi / 2 - lowest) * (rows - 1)
        turns = np.arctan2(points[..., 1], points[..., 0]) / (2 * math.pi) % 1
        return np.stack([row, turns * columns], axis=-1)

    def peaks(self, power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The points and heights of the `count` highest local maxima."""
        marks = np.zeros(power.shape, np.bool_)
        _mark_peaks(power, marks)
        places = np.flatnonzero(marks)
        heights = power.ravel()[places]
        best = np.argsort(-heights)[:count]
        return self.points.reshape(power.size, -1)[places[best]], heights[best]


def _conjugate_steering(points: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return np.exp(-1j * (points @ phases)).astype(np.complex64)


def _sphere(step: float, below: bool) -> np.ndarray:
    lowest = -math.pi / 2 if below else 0.0
    height = np.linspace(lowest, math.pi / 2, math.ceil((math.pi / 2 - lowest) / step) + 1)[:, None]
    turn = np.linspace(0, 2 * math.pi, math.ceil(2 * math.pi / step), endpoint=False)
    parts = np.cos(turn) * np.cos(height), np.sin(turn) * np.cos(height), np.sin(height)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


@kernel("complex64:3", "complex64:2", "float32:3", "out float32:2")
def _separable_power(
    fields: np.ndarray, along: np.ndarray, across: np.ndarray, power: np.ndarray
) -> None:
    """On a product grid a(u, v) = a_x(u) ⊗ a_y(v), so a scan is two small matrix products."""
    count, kx, ky = fields.shape
    rows, columns = power.shape
    half = np.empty((2, kx, columns), np.float32)
    beam = np.empty((2, columns), np.float32)
    for field in range(count):
        half[:] = 0
        for ix in range(kx):
            for iy in range(ky):
                re, im = fields[field, ix, iy].real, fields[field, ix, iy].imag
                for v in range(columns):
                    half[0, ix, v] += re * across[0, iy, v] - im * across[1, iy, v]
                    half[1, ix, v] += re * across[1, iy, v] + im * across[0, iy, v]
        for u in range(rows):
            beam[:] = 0
            for ix in range(kx):
                re, im = along[u, ix].real, along[u, ix].imag
                for v in range(columns):
                    beam[0, v] += re * half[0, ix, v] - im * half[1, ix, v]
                    beam[1, v] += re * half[1, ix, v] + im * half[0, ix, v]
            for v in range(columns):
                power[u, v] += beam[0, v] ** 2 + beam[1, v] ** 2


@kernel("float32:2", "out boolean:2")
def _mark_peaks(power: np.ndarray, marks: np.ndarray) -> None:
    rows, columns = power.shape
    for u in range(rows):
        for v in range(columns):
            highest = power[u, v] > 0
            for i in range(max(0, u - 1), min(rows, u + 2)):
                for j in range(max(0, v - 1), min(columns, v + 2)):
                    highest &= power[i, j] <= power[u, v]
            marks[u, v] = highest
