"""The one steering model, behind the scan, the fit, the bounds and the emulator.

A source in the direction d gives the node at r the field g(d) · exp(+j k r·d), where g is the
node's pattern. At a finite range the plane wave becomes a spherical one.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.arrays.pattern import Pattern

_NUDGE_DEG = 1e-3


@dataclass(frozen=True, eq=False)
class SteeringModel:
    positions: np.ndarray
    grid: tuple[int, int] | None
    wavelength: float
    speed: float
    pattern: Pattern | None

    def response(
        self,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike,
        frequency: float | None = None,
        range_m: ArrayLike | None = None,
    ) -> np.ndarray:
        """(..., nodes), for a source that gives an ideal node at the origin a field of 1."""
        directions = unit_vectors(azimuth_deg, elevation_deg)
        wavenumber = 2 * math.pi / (self.speed / frequency if frequency else self.wavelength)
        if range_m is None:
            waves = np.exp(1j * wavenumber * (directions @ self.positions.T))
        else:
            ranges = np.asarray(range_m, float)[..., None]
            distances = self._distances(directions * ranges, ranges)
            waves = np.exp(1j * wavenumber * (ranges - distances)) * (ranges / distances)
        return waves if self.pattern is None else waves * self.gains(directions)

    def leads(self, azimuth_deg: float, elevation_deg: float) -> np.ndarray:
        """How many metres before the origin each node meets a plane wave."""
        return self.positions @ unit_vectors(azimuth_deg, elevation_deg)

    def gains(self, directions: np.ndarray) -> np.ndarray:
        """g(d), for (..., 3) directions."""
        assert self.pattern is not None
        return self.pattern.at(*angles_deg(directions))

    def slopes(
        self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, range_m: np.ndarray | None = None
    ) -> np.ndarray:
        """(sources, 2, nodes): how a far source's response changes per radian of each angle.

        A near source has a third slope, per unit of the logarithm of its range.
        """
        if self.pattern is not None or range_m is not None:

            def nudged(turn: float, rise: float, stretch: float) -> np.ndarray:
                ranges = None if range_m is None else range_m * math.exp(math.radians(stretch))
                return self.response(azimuth_deg + turn, elevation_deg + rise, range_m=ranges)

            nudges = _NUDGE_DEG * np.eye(3)[: 2 + (range_m is not None)]
            changes = [nudged(*nudge) - nudged(*-nudge) for nudge in nudges]
            return np.stack(changes, axis=1) / math.radians(2 * _NUDGE_DEG)
        sideways = unit_vectors(azimuth_deg + 90, 0) * np.cos(np.radians(elevation_deg))[:, None]
        turns = np.stack([sideways, unit_vectors(azimuth_deg, elevation_deg + 90)], axis=1)
        wavenumber = 2 * math.pi / self.wavelength
        waves = self.response(azimuth_deg, elevation_deg)
        return 1j * wavenumber * (turns @ self.positions.T) * waves[:, None]

    def factors(
        self, places: np.ndarray, spherical: bool, separate: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The response to each of (K, 3) `places` in single precision, as two factors.

        Their Kronecker product is the response. They are short only for the fast case: a plane
        wave on a product grid, where it is worth the while to `separate` them.
        """
        ranges = np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-9)
        cycles = places / ranges / self.wavelength
        if separate and self.grid is not None and not spherical and self.pattern is None:
            columns = self.grid[1]
            along = unit_phasors(cycles[:, :1] * self.positions[::columns, 0])
            return along, unit_phasors(cycles[:, 1:2] * self.positions[:columns, 1])
        if spherical:
            distances = self._distances(places, ranges)
            waves = unit_phasors((ranges - distances) / self.wavelength)
            waves *= (ranges / distances).astype(np.float32)
        else:
            waves = unit_phasors(_dot(cycles, self.positions))
        if self.pattern is not None:
            waves *= self.gains(places).astype(np.complex64)
        return np.ones((len(places), 1), np.complex64), waves

    def _distances(self, places: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        squares = ranges**2 - 2 * _dot(places, self.positions) + (self.positions**2).sum(axis=1)
        return np.sqrt(np.maximum(squares, 1e-18))


def _dot(vectors: np.ndarray, positions: np.ndarray) -> np.ndarray:
    # BLAS would round differently for reads of different lengths.
    return np.asarray(sum(vectors[..., axis, None] * positions[:, axis] for axis in range(3)))


def unit_phasors(cycles: np.ndarray) -> np.ndarray:
    """In single precision, whose sines vectorise."""
    phases = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    phasors = np.empty(phases.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phases), np.sin(phases)
    return phasors
