"""Decides when the noise must be measured afresh, and keeps what was found."""

import logging
import math

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.covariance.window import Window
from capastream.dsp.subspace import diffuse_noise
from capastream.dsp.subspace.diffuse_noise import DiffuseNoise
from capastream.dsp.subspace.eigensolver import Eigenpairs, Solver
from capastream.dsp.subspace.subwindow_correlation import oversampling

log = logging.getLogger(__name__)

# A try takes milliseconds on so many nodes, and is made once in each window. On the next so many
# it takes a fraction of a second, and is still made at the first doubt.
_QUICK_NODES = 64
_CHEAP_NODES = 256
# Sources seldom put several eigenvalues within a factor of 2 of the edge. Wrong noise always does.
_MARGINAL, _SEVERAL = 2, 4
_LONGEST_WAIT_WINDOWS = 64
_PROBES = 32
# A level is known to a few per cent, so one this far off has changed.
_DRIFT = 1.2
_FEWEST_SNAPSHOTS = 8


class NoiseLearner:
    def __init__(self, array: Array) -> None:
        self._array, self._quick = array, array.nodes <= _QUICK_NODES
        self._several = 1 if array.nodes <= _CHEAP_NODES else _SEVERAL
        # Half the eigenvalues that noise from the horizon alone would raise.
        beams = (math.pi if array.sky.dimensions > 1 else 1) / array.sky.beamwidths.min()
        self._crowd = max(2, min(array.nodes / 2, beams))
        self.diffuse: DiffuseNoise | None = None
        self.oversampling = 1.0
        """How many snapshots make one independent one."""
        self._wait_windows, self._due, self._rank, self._learned_at = 1, 0, 0, 0

    def doubts(self, window: Window, pairs: Eigenpairs, cap: int) -> bool:
        """Whether these eigenvalues look like wrong noise, and it is time for another try."""
        floor = pairs.floor
        # Learned noise was whitened to a level of 1, so it has changed if that has.
        drifted = self.diffuse is not None and not 1 / _DRIFT < floor.noise < _DRIFT
        if drifted and window.start >= self._learned_at:
            return True
        marginal = np.count_nonzero(pairs.values[: floor.rank] < _MARGINAL * floor.threshold)
        crowded = floor.rank >= min(cap, self._crowd) or not floor.white
        if floor.snapshots < _FEWEST_SNAPSHOTS or not (crowded or marginal >= self._several):
            return False
        return floor.rank > self._rank or window.stop >= self._due

    def doubts_beams(self, window: Window) -> bool:
        """Whether to try for a faint beam's sake, which may be the highest of some faint noise."""
        return self._array.nodes <= _CHEAP_NODES and window.stop >= self._due

    def learn(self, window: Window, solver: Solver, pairs: Eigenpairs, gain: np.ndarray) -> None:
        """From `pairs`, which `solver` gave for independent noise at these gains."""
        array, floor, known = self._array, pairs.floor, self.diffuse is not None
        signal, good = pairs.vectors[: floor.rank], sum(window.counts)
        if not self._quick:
            self.oversampling = self._measured_oversampling(window, solver, signal, gain)
        snapshots = pairs.independent if self._quick else good / self.oversampling
        self.diffuse, self._rank = None, floor.rank
        if array.nodes <= diffuse_noise.MAX_NODES and (
            self._quick or diffuse_noise.looks_diffuse(array, gain, signal[len(signal) // 2 :])
        ):
            most = floor.rank if floor.white else int(np.count_nonzero(gain)) // 2
            nominal = array.whitening * (gain > 0)
            self.diffuse = diffuse_noise.learn(
                array, solver.covariance(), nominal, snapshots, good, most
            )
        if self.diffuse is not None:
            self._rank = self.diffuse.rank
            if not known:
                log.info("the noise is correlated between nodes, and has been learned")
        self._learned_at = window.stop
        self._due = window.stop + self._wait_windows * (window.stop - window.start)
        if not self._quick:
            self._wait_windows = min(2 * self._wait_windows, _LONGEST_WAIT_WINDOWS)

    def _measured_oversampling(
        self, window: Window, solver: Solver, signal: np.ndarray, gain: np.ndarray
    ) -> float:
        draws = np.random.default_rng(0).standard_normal((_PROBES, 2 * len(gain))).view(complex)
        draws *= gain > 0
        draws -= draws @ signal.conj().T @ signal
        products = solver.subwindow_products(draws * gain)
        # Correlated noise gives the probes a lasting correlation, which is not what is sought.
        values, axes = np.linalg.eigh(products.sum(axis=0))
        axes = axes[:, values > 1e-9 * values[-1]]
        return oversampling(axes.conj().T @ products @ axes, np.array(window.counts, float))
