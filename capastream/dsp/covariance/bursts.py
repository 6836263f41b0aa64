"""Tells a transmitter's burst from a glitch, by whether it is a plane wave."""

from functools import cached_property

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.common.significance import FALSE_ALARM, SIGNIFICANCE
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.manifold import unit_rows

IMPULSE_RATIO = 20
"""Over the median energy. A Gaussian signal passes this once in a million snapshots."""
_NEIGHBOURS = 8
# A window can hold a hundred impulses, and any one that is kept can pass for a source.
_PER_IMPULSE = FALSE_ALARM / 100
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
        if self._array.combiner is not None:  # Its chains show no wavefront, so length decides.
            return np.concatenate([loud[:0], *(run for run in runs if len(run) <= _NEIGHBOURS)])
        loudest = (run[np.argsort(energies[run])[-_LOUDEST:]] for run in runs)
        glitches = [
            run
            for run, rows in zip(runs, loudest, strict=True)
            if len(run) and not self._is_plane_wave(snapshots[rows] / energies[rows[-1]] ** 0.5)
        ]
        return np.concatenate([loud[:0], *glitches])

    def impulses(self, snapshots: np.ndarray, energies: np.ndarray, loud: np.ndarray) -> np.ndarray:
        """Those of the rows `loud` that are noise: brief, unlike their neighbours, and no wave."""
        steps = np.arange(1, _NEIGHBOURS + 1)
        sides = (loud[:, None, None] + np.array([-steps, steps])).clip(-1, len(energies))
        around = np.append(energies, 0)[sides]  # Beyond either end it is taken to be quiet.
        brief = energies[loud] > IMPULSE_RATIO * np.median(around, axis=2).max(axis=1, initial=0)
        places = np.flatnonzero(brief)
        if (combiner := self._array.combiner) is not None:
            # One or two chains fade too deeply, and short dwells differ too much, for this test.
            is_steady = self._array.receivers > 2 and combiner.dwell > 2 * _NEIGHBOURS
            stands_out = energies[loud] > IMPULSE_RATIO * around.mean(axis=2).max(axis=1, initial=0)
            return loud[brief & stands_out & is_steady]
        rows, kept = loud[places], np.zeros(len(places), bool)
        for side in (-1, 1):
            # A pulse goes on into the next snapshot, or comes again as the next loud one.
            beside = (rows + side).clip(0, len(energies) - 1)
            goes_on = (beside != rows) & (energies[beside] > energies[rows] / 4)
            kept |= goes_on & self._alike(snapshots[rows], snapshots[beside], SIGNIFICANCE)
            other = loud[(places + side).clip(0, len(loud) - 1)]
            kept |= (other != rows) & self._alike(snapshots[rows], snapshots[other], _PER_IMPULSE)
        lone = rows[~kept]
        waves = [
            self._is_plane_wave(snapshots[[row]] / energies[row] ** 0.5, _PER_IMPULSE)
            for row in lone
        ]
        return lone[~np.array(waves, bool)]

    def _alike(self, first: np.ndarray, second: np.ndarray, chance: float) -> np.ndarray:
        """Row by row. Two snapshots of noise have a squared correlation that is Beta(1, N − 1)."""
        pair = np.nan_to_num([first, second], posinf=0, neginf=0)  # A neighbour may be bad.
        first, second = unit_rows(pair * self._array.whitening)
        by_chance = 1 - chance ** (1 / (self._array.nodes - 1))
        return np.asarray(abs(np.vecdot(first, second)) ** 2 > max(by_chance, _LEAST_SHARE))

    def _is_plane_wave(self, rows: np.ndarray, chance: float = FALSE_ALARM) -> bool:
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
        by_chance = scipy.special.betainccinv(
            count, count * (nodes - 1), chance / self._looks(beams)
        )
        return bool(beams.max() / (nodes * energies.sum()) > max(by_chance, _LEAST_SHARE))

    def _looks(self, beams: np.ndarray) -> float:
        """How many chances noise has: about a hundred in each beam, at so high a threshold."""
        return min(beams.size, 100 * float(np.prod(np.maximum(2 / self._array.sky.beamwidths, 1))))
