"""The coarse scan: beam power on a grid of directions, and its peaks."""

import copy
import math
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.sky import Sky
from capastream.dsp.common.jit import compiled
from capastream.dsp.manifold.lattice import Lattice, kernel_gain, lattice_shape
from capastream.dsp.manifold.separable import SeparableScan
from capastream.errors import InputError

_STEPS_PER_BEAM = 4
_WIDEST_STEP = 0.05
_MAX_GRID_POINTS = 20_000_000
_TABLE_VALUES = 8_000_000
# A band has a table for each of its bins.
_RETUNED_TABLE_VALUES = 250_000
# The phase across a layer, rms. At its ends, a beam loses half a per cent.
_LAYER_RADIANS = 0.14
_RING_POINTS = 24


def scan_steps(
    array: Array, steps_per_beam: float = _STEPS_PER_BEAM, widest_step: float = _WIDEST_STEP
) -> np.ndarray:
    """The grid's spacing along each axis of the sky."""
    sky = array.sky
    steps = np.minimum(sky.beamwidths / steps_per_beam, widest_step)
    size = 2 * (math.pi / steps.min()) ** 2 if sky.sees_below else np.prod(2 / steps[:2])
    if size > _MAX_GRID_POINTS:
        raise InputError(
            f"the array's beams are so narrow that a scan needs {size:.1e} points, over the "
            f"limit of {_MAX_GRID_POINTS:.0e}; check the units of its lengths and frequency"
        )
    return steps


class ScanGrid:
    """Points a fraction of a beamwidth apart over all that an array can see."""

    def __init__(
        self,
        array: Array,
        steps_per_beam: float = _STEPS_PER_BEAM,
        widest_step: float = _WIDEST_STEP,
    ) -> None:
        sky = array.sky
        self._array, self._phases, self._table_values = array, sky.phases, _TABLE_VALUES
        self._shape = array.grid if sky.dimensions == 2 and array.pattern is None else None
        self._separable = not sky.sees_below and array.pattern is None
        self._spherical = sky.sees_below
        self._lattice: Lattice | None = None
        steps = scan_steps(array, steps_per_beam, widest_step)
        if self._spherical:
            self.points = _sphere(float(steps.min()))
            self._visible = self._within(float(steps.min()))
            return
        axes = self._axes = [np.linspace(-1, 1, 2 * math.ceil(1 / step) + 1) for step in steps[:2]]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        self._plane = points.reshape(len(axes[0]), -1, len(axes))
        self.points = self._lifted(self._plane)
        """(rows, columns, dimensions)"""
        self._visible = self._within(float(steps[:2].max()))
        if self._separable:
            self._factorise()

    def retuned(self, scale: float) -> "ScanGrid":
        """The same points, at this multiple of the array's frequency."""
        other = copy.copy(self)
        for name in ("_layers", "_table"):
            vars(other).pop(name, None)
        other._phases, other._table_values = self._phases * scale, _RETUNED_TABLE_VALUES
        if self._separable:
            other._factorise()
        return other

    def _factorise(self) -> None:
        axes = self._axes
        flat = self._shape is None and len(axes) == 2
        shape = lattice_shape(self._phases[:2]) if flat else None
        self._lattice = Lattice(self._phases[:2], shape) if shape else None
        if self._lattice is not None:
            self._scan = SeparableScan(
                axes, self._lattice.phases, [1 / kernel_gain(a) for a in axes]
            )
        elif self._shape is not None:
            columns = self._shape[1]
            self._scan = SeparableScan(
                axes, [self._phases[0, ::columns], self._phases[1, :columns]]
            )
        else:
            self._factors = [
                _conjugate_steering(axis[:, None], along[None])
                for axis, along in zip(axes, self._phases[:2], strict=True)
            ]

    def _lifted(self, points: np.ndarray) -> np.ndarray:
        """An array that is nearly flat is scanned as if it were, over the half sphere above it."""
        if len(self._phases) < 3:
            return points
        heights = np.sqrt(np.maximum(1 - np.vecdot(points, points), 0))
        return np.concatenate([points, heights[..., None]], axis=-1)

    @cached_property
    def _layers(self) -> list[tuple[np.ndarray | float, np.ndarray | bool]]:
        """Bands of height over which the nodes' own heights give one phase each, and the points."""
        if len(self._phases) < 3:
            return [(1.0, True)]
        count = math.ceil(self._phases[2].std() / _LAYER_RADIANS)
        bands = np.minimum(self.points[..., 2] * count, count - 1).astype(int)
        turns = _conjugate_steering((np.arange(count)[:, None] + 0.5) / count, self._phases[2:])
        return [(turns[band], bands == band) for band in range(count)]

    def _within(self, step: float) -> np.ndarray:
        """One at the points that lie within a `step` of where a source can be, and else zero."""
        outside = np.linalg.norm(self.points - self._array.sky.confine(self.points), axis=-1)
        return (outside <= step).astype(np.float32)

    def power(self, vectors: np.ndarray) -> np.ndarray:
        """Σ |aᴴ v|² over the rows v of `vectors`, for the plain steering vector a of each point."""
        vectors = np.asarray(vectors, np.complex64)
        if self._shape is not None:
            return self._scan.power(vectors.T.reshape(*self._shape, len(vectors))) * self._visible
        power = np.zeros(self._visible.shape, np.float32)
        if not self._separable:
            rows = max(1, _RETUNED_TABLE_VALUES // (self.points.shape[1] * max(vectors.shape)))
            for part in (slice(row, row + rows) for row in range(0, len(power), rows)):
                table = (
                    self._conjugates(self.points[part])
                    if self._table is None
                    else self._table[part]
                )
                power[part] = (abs(table @ vectors.T) ** 2).sum(axis=2)
        elif self._lattice is not None:
            for turn, band in self._layers:
                np.copyto(power, self._scan.power(self._lattice.spread(vectors * turn)), where=band)
        elif len(self._factors) == 2:
            for (turn, band), vector in product(self._layers, vectors):
                beams = self._factors[0] * (vector * turn) @ self._factors[1].T
                np.add(power, beams.real**2 + beams.imag**2, out=power, where=band)
        else:
            power[:, 0] = (abs(self._factors[0] @ vectors.T) ** 2).sum(axis=1)
        return power * self._visible

    def powers(self, vectors: np.ndarray) -> np.ndarray:
        """The same for each of the `vectors` on its own."""
        if self._table is None:
            return np.array([self.power(vector[None]) for vector in vectors])
        beams = vectors.astype(np.complex64) @ self._table.reshape(-1, vectors.shape[1]).T
        return (beams.real**2 + beams.imag**2).reshape(-1, *self._visible.shape) * self._visible

    @cached_property
    def _table(self) -> np.ndarray | None:
        fits = self._visible.size * self._array.nodes <= self._table_values
        return self._conjugates(self.points) if fits else None

    def _conjugates(self, points: np.ndarray) -> np.ndarray:
        waves, array = _conjugate_steering(points, self._phases), self._array
        if array.pattern is not None:
            waves *= array.model.gains(array.sky.directions(points)).conj()
        return waves

    def places(self, points: np.ndarray) -> np.ndarray:
        """The fractional (row, column) of each of (..., dimensions) `points`."""
        rows, columns, dimensions = self.points.shape
        if not self._spherical:
            places = (points[..., :2].clip(-1, 1) + 1) / 2 * [rows - 1, columns - 1][:dimensions]
            return np.concatenate([places, 0 * places], axis=-1)[..., :2]
        row = (np.arcsin(points[..., 2].clip(-1, 1)) / math.pi + 0.5) * (rows - 1)
        turns = np.arctan2(points[..., 1], points[..., 0]) / (2 * math.pi) % 1
        return np.stack([row, turns * columns], axis=-1)

    def sampled(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A map's `values` nearest to each of (..., dimensions) `points`, and zero off its edge."""
        places = np.rint(self.places(points)).astype(int)
        inside = abs(points).max(axis=-1) <= 1 + 1 / len(values)
        return np.asarray(values[places[..., 0], places[..., 1] % values.shape[1]] * inside)

    def peaks(self, power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The points, between the grid's, and heights of the `count` highest local maxima."""
        places, heights = _highest_peaks(power, count)
        if self._spherical:
            return self.points.reshape(power.size, -1)[places], heights
        return self._lifted(_interpolated_peaks(power, self._plane, places)), heights


def rings(sky: Sky, points: np.ndarray, beamwidths: np.ndarray) -> np.ndarray:
    """(points, radii, points on a ring, dimensions), so many `beamwidths` round each point."""
    if sky.dimensions < 3:
        return np.asarray(points[:, None, None] + beamwidths[:, None, None] * _flat_ring(sky))
    offsets = _unit_rings(sky, np.linalg.svd(points[:, None])[2][:, 1:])
    around = points[:, None, None] + beamwidths[:, None, None] * offsets[:, None]
    return np.asarray(around / np.linalg.norm(around, axis=-1, keepdims=True))


@lru_cache(maxsize=8)
def _flat_ring(sky: Sky) -> np.ndarray:
    return np.asarray(_unit_rings(sky, np.eye(sky.dimensions)[None])[0])


def _unit_rings(sky: Sky, planes: np.ndarray) -> np.ndarray:
    """Offsets of one beamwidth within each of the `planes`. On a line, a ring is two points."""
    turns = np.linspace(0, 2 * math.pi, 2 if sky.dimensions == 1 else _RING_POINTS, endpoint=False)
    squares, axes = np.linalg.eigh(planes @ sky.metric @ planes.swapaxes(1, 2))
    circle = np.column_stack([np.cos(turns), np.sin(turns)])[:, : planes.shape[1]]
    return np.asarray(circle / np.sqrt(squares)[:, None] @ axes.swapaxes(1, 2) @ planes)


def _conjugate_steering(points: np.ndarray, phases: np.ndarray) -> np.ndarray:
    return np.exp(-1j * (points @ phases)).astype(np.complex64)


def _sphere(step: float) -> np.ndarray:
    height = np.linspace(-math.pi / 2, math.pi / 2, math.ceil(math.pi / step) + 1)[:, None]
    turn = np.linspace(0, 2 * math.pi, math.ceil(2 * math.pi / step), endpoint=False)
    parts = np.cos(turn) * np.cos(height), np.sin(turn) * np.cos(height), np.sin(height)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


@compiled("float32:2", "int64", brief=True)
def _highest_peaks(power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices and heights of local maxima above zero, in falling order."""
    rows, columns = power.shape
    places, heights, found = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.float32), 0
    for u in range(rows if count else 0):
        for v in range(columns):
            highest = power[u, v] > heights[count - 1]
            if not highest or (v + 1 < columns and power[u, v + 1] > power[u, v]):
                continue
            for i in range(max(0, u - 1), min(rows, u + 2)):
                for j in range(max(0, v - 1), min(columns, v + 2)):
                    highest &= power[i, j] <= power[u, v]
            if highest:
                k, found = found, min(found + 1, count)
                while k and heights[k - 1] < power[u, v]:
                    places[k], heights[k], k = places[k - 1], heights[k - 1], k - 1
                places[k], heights[k] = u * columns + v, power[u, v]
    return places[:found], heights[:found]


@compiled("float32:2", "float64:3", "int64:1", brief=True)
def _interpolated_peaks(power: np.ndarray, points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The top of a Gaussian through each peak and its neighbours, along each axis of a flat sky."""
    peaks = np.empty((len(places), points.shape[2]))
    for k in range(len(places)):
        u, v = divmod(places[k], power.shape[1])
        for axis in range(points.shape[2]):
            line, at = (power.T[v], u) if axis == 0 else (power[u], v)
            # Next to the horizon, both neighbours come from the side that can be seen.
            centre = (
                at + (at == 0 or line[at - 1] == 0) - (at + 1 == len(line) or line[at + 1] == 0)
            )
            shift = 0.0
            if 0 < centre < len(line) - 1 and min(line[centre - 1], line[centre + 1]) > 0:
                rise = np.log(line[centre] / line[centre - 1])
                fall = np.log(line[centre] / line[centre + 1])
                if rise + fall > 0:
                    shift = centre - at + (rise - fall) / (2 * (rise + fall))
            peaks[k, axis] = points[u, v, axis] + min(max(shift, -0.5), 0.5) * 2 / (len(line) - 1)
    return peaks
