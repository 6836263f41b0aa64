"""Tells a transmitter's burst from a glitch, by whether it is a plane wave."""

from functools import cached_property

import numpy as np
from scipy.special import betainccinv

from capastream.arrays.array import Array
from capastream.dsp.manifold.grid import ScanGrid

_FALSE_ALARM = 1e-3
_LOUDEST = 16
# Leaves room for a second source, a multipath component and the array's own errors.
_LEAST_SHARE = 1 / 3
# A node 20 dB under the loudest has not heard the burst.
_UNHEARD = 0.01
_PAUSE_SNAPSHOTS = 16


class BurstJudge:
    def __init__(self, array: Array) -> None:
        self._array = array

    @cached_property
    def _grid(self) -> ScanGrid:
        return ScanGrid(self._array)

    @cached_property
    def _response_energies(self) -> np.ndarray:
        energies = self._grid.power(np.eye(self._array.nodes))
        return np.maximum(energies, 1e-9 * energies.max())

    def glitches(self, snapshots: np.ndarray, energies: np.ndarray, loud: np.ndarray) -> np.ndarray:
        """Those of the rows `loud` that belong to no plane wave. Each run is judged as one."""
        runs = np.split(loud, np.flatnonzero(np.diff(loud) > _PAUSE_SNAPSHOTS) + 1)
        loudest = (run[np.argsort(energies[run])[-_LOUDEST:]] for run in runs)
        glitches = [
            run
            for run, rows in zip(runs, loudest, strict=True)
            if len(run) and not self._is_plane_wave(snapshots[rows] / energies[rows[-1]] ** 0.5)
        ]
        return np.concatenate([loud[:0], *glitches])

    def _is_plane_wave(self, rows: np.ndarray) -> bool:
        """Whether most nodes hear it, and one beam holds more of it than it would of noise."""
        powers = abs(rows) ** 2
        nodes = int(np.sum(powers.sum(axis=0) > _UNHEARD * powers.sum(axis=0).max()))
        beams, energies = self._grid.power(rows), powers.sum(axis=1)
        if self._array.pattern is not None:  # Directional nodes need not all hear it.
            nodes = self._array.nodes
            beams *= nodes / self._response_energies
        elif 2 * nodes <= self._array.nodes:
            return False
        # A beam's share of K snapshots of noise is Beta(K, K(N − 1)).
        count = energies.sum() ** 2 / (energies**2).sum()
        by_chance = betainccinv(count, count * (nodes - 1), _FALSE_ALARM / self._looks(beams))
        return bool(beams.max() / (nodes * energies.sum()) > max(by_chance, _LEAST_SHARE))

    def _looks(self, beams: np.ndarray) -> float:
        """How many chances noise has: about a hundred in each beam, at so high a threshold."""
        return min(beams.size, 100 * float(np.prod(np.maximum(2 / self._array.sky.beamwidths, 1))))
