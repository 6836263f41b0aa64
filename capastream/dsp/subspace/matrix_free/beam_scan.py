"""The beam scan: finds new sources far more cheaply than new eigenvalues are found.

A plane wave stands out in its own beam long before it raises an eigenvalue. So the beams need not
all snapshots, but only a sketch: sums of several with random signs, which keep a short burst too.
Each sub-window is scanned when it arrives, with the sources that were then known taken out.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.jit import compiled
from capastream.dsp.covariance.window import SUBWINDOWS
from capastream.dsp.manifold.grid import rings, scan_steps
from capastream.dsp.manifold.lattice import lattice_shape
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.eigensolver import LEAST_OUTSIDE, BeamPowers, outside_shares
from capastream.dsp.subspace.matrix_free.covariance_operator import CovarianceOperator, Subwindow
from capastream.dsp.subspace.matrix_free.rayleigh_ritz import Ritz
from capastream.dsp.subspace.matrix_free.steered_beams import THRESHOLD_SHARE, BeamSteering
from capastream.dsp.subspace.prescreen import PRESCREEN_SPACING

# What the Lanczos steps that the scan spares would take, for each new sample.
_SEARCH_OPERATIONS = 800
# Large matrix products run so many times as fast.
_BLAS_SPEED = 8
# With one snapshot in each sum for this many nodes, noise is five deviations under the threshold.
_NODES_PER_SUMMAND = 112
_LEAST_SUMS = 12
MOST_NOMINATIONS = 4
# Neither a beam nor its derivative has a tenth of its power so many beamwidths away.
_RING_BEAMWIDTHS = np.array([2.0])
_SIGNS = 4099


class _Map(NamedTuple):
    energies: np.ndarray
    mean: float
    """What white noise of the sketch's energy would give each beam."""
    snapshots: int
    sums: int
    """The rows of the sketch that it was made from."""


class Nominations(NamedTuple):
    beams: np.ndarray
    """The steering vectors that the basis lacks, less their part in the signal subspace."""
    total: int
    """The number of those, and of the ones that it has beneath the signal."""
    are_points: bool
    """Whether each has twice the power of all round it. A beam on clutter looks like a source."""


def suits_beam_scan(array: Array) -> bool:
    """Whether beams cost less than a search without them, as on a filled or a small array."""
    if array.sky.dimensions == 3 or array.pattern is not None:
        return False
    rows, columns = np.append(2 / scan_steps(array, *PRESCREEN_SPACING), 1)[:2]
    operations = 8 * rows * columns * array.nodes / _BLAS_SPEED
    if array.grid is not None and array.sky.dimensions == 2:
        operations = 4 * columns * (array.nodes + rows * (array.grid[0] + 5))
    elif array.sky.dimensions == 2 and (cells := lattice_shape(array.sky.phases)):
        operations = min(operations, 4 * columns * (math.prod(cells) + rows * (cells[0] + 5)))
    return bool(operations < _SEARCH_OPERATIONS * array.nodes * _summands(array))


def _summands(array: Array) -> int:
    return max(1, array.nodes // _NODES_PER_SUMMAND)


class BeamScan:
    """`manifold` is on the prescreen's grid."""

    def __init__(
        self, manifold: Manifold, window: CovarianceOperator, steering: BeamSteering
    ) -> None:
        self._manifold, self._window, self._steering = manifold, window, steering
        self._summands = _summands(manifold.array)
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), _SIGNS)
        self._maps: dict[tuple[int, int], _Map] = {}
        self._earlier: deque[_Map] = deque(maxlen=SUBWINDOWS)
        self._outside: tuple[np.ndarray, int, np.ndarray] | None = None

    def nominations(self, ritz: Ritz) -> Nominations:
        """The beams that hold more than noise. The fresh sub-windows are scanned again."""
        window, manifold, floor = self._window, self._manifold, ritz.floor
        known, self._maps = self._maps, {}
        for part in window.subwindows:
            span = part.start, part.stop
            is_known = span in known and not part.is_fresh
            self._maps[span] = known[span] if is_known else self._map(part, ritz)
        first = window.subwindows[0].start
        self._earlier.extend(
            [_relative(each) for span, each in known.items() if span[1] <= first and each.mean]
        )
        self._total = np.zeros(manifold.grid.points.shape[:2])
        for each in self._maps.values():
            self._total += each.energies
        threshold = floor.noise + THRESHOLD_SHARE * floor.least_power(window.nodes)
        if ritz.is_full:  # A beam must earn the place of the weakest, by more than they fluctuate.
            threshold = max(threshold, 2 * ritz.estimates[floor.rank - 1])
        if self._total.max() <= threshold * window.snapshots:
            return Nominations(window.basis[:0], 0, True)
        levels = (self._total / (floor.noise * window.snapshots)).astype(np.float32)
        points, heights = manifold.grid.peaks(levels, 2 * MOST_NOMINATIONS)
        waves = manifold.steering(points)
        shares = abs(waves @ ritz.vectors.conj().T) ** 2
        outside = 1 - shares[:, : floor.rank].sum(axis=1)
        # An earlier scan still shows a source that has since joined the signal.
        named = (heights > threshold / floor.noise) & (outside > LEAST_OUTSIDE)
        lacking = named & (1 - shares.sum(axis=1) > RELATED * outside)
        # The sidelobes of the highest go when the fresh sub-windows are scanned without it.
        lacking &= heights > heights[lacking].max(initial=0) / 2
        chosen, signal = np.flatnonzero(lacking)[:MOST_NOMINATIONS], ritz.vectors[: floor.rank]
        count = min(int(named.sum()), MOST_NOMINATIONS)
        if not len(chosen):
            return Nominations(window.basis[:0], count, True)
        around = manifold.grid.sampled(
            levels, rings(manifold.sky, points[chosen], _RING_BEAMWIDTHS)
        )
        are_points = bool((2 * (around.max(axis=(1, 2)) - 1) < heights[chosen] - 1).all())
        beams = waves[chosen] - waves[chosen] @ signal.conj().T @ signal
        return Nominations(beams, count, are_points)

    def beam_powers(self, ritz: Ritz) -> BeamPowers:
        """The mean over this window and the one before, as of the last `nominations`."""
        floor, earlier = ritz.floor, sum([each.snapshots for each in self._earlier])
        powers = self._total / floor.noise
        for each in self._earlier:
            powers += each.energies
        powers *= floor.noise / (self._window.snapshots + earlier)
        # A source that has just left the signal subspace is in no scan yet. Its beam may match it
        # poorly, so its wave is taken from (R − σ²)v.
        beneath = slice(floor.rank, None)
        level = floor.noise + THRESHOLD_SHARE * floor.least_power(self._window.nodes)
        if (faint := ritz.values[beneath] > level).any():
            excesses = ritz.values[beneath][faint, None] - floor.noise
            rows = excesses * ritz.vectors[beneath][faint] + ritz.residuals[beneath][faint]
            rows /= np.sqrt(excesses) * math.sqrt(floor.noise)
            levels = 1 + self._manifold.beam_power(rows)
            powers = np.maximum(powers, levels * np.float64(floor.noise))
        # Where the noise has changed, the loud sub-windows make most of the variance.
        parts = [(each.mean / floor.noise, each.sums) for each in self._maps.values()]
        parts += [(each.mean, each.sums) for each in self._earlier]
        variance = sum([mean**2 / sums for mean, sums in parts])
        sums = sum([mean for mean, _ in parts]) ** 2 / variance if variance else 1.0
        return BeamPowers(powers, sums, self.outside_shares(ritz), not earlier)

    def outside_shares(self, ritz: Ritz) -> np.ndarray:
        """The signal subspace turns within the basis so little that its beams are kept."""
        basis, rank = self._window.basis, ritz.floor.rank
        if self._outside is None or self._outside[0] is not basis or self._outside[1] != rank:
            self._outside = basis, rank, outside_shares(self._manifold, ritz.vectors[:rank])
        return self._outside[2]

    def _map(self, part: Subwindow, ritz: Ritz) -> _Map:
        """A sub-window's energy along the part of each steering vector outside the signal.

        What has a strong source's waveform is that source in motion, and is taken out too.
        """
        window, rows, size = self._window, part.rows, math.sqrt(part.energy) or 1.0
        sums = min(len(rows), max(_LEAST_SUMS, -(-len(rows) // self._summands)))
        sketch = np.zeros((sums, len(window.gain)), np.complex64)
        gains = (window.gain / size).astype(np.float32).repeat(2)
        _sketch(rows.view(np.float32), self._signs, part.start, gains, sketch.view(np.float32))
        if rank := ritz.floor.rank:
            waves = ritz.vectors[:rank].astype(np.complex64)
            waveforms = sketch @ waves.conj().T
            if ritz.strong and part.energy:
                whitening, moved, _ = self._steering.regression(part, ritz)
                waves[: ritz.strong] += whitening.conj().T @ moved
            sketch -= waveforms @ waves
        powers = self._manifold.beam_power(sketch) / self.outside_shares(ritz)
        mean = float(np.vdot(sketch, sketch).real) * size**2 / max(window.nodes - rank, 1)
        return _Map(np.multiply(powers, size**2, dtype=float), mean, part.count, sums)


def _relative(scan: _Map) -> _Map:
    """In units of its own noise, which the next window's need not equal."""
    return scan._replace(energies=scan.energies * (scan.snapshots / scan.mean), mean=scan.snapshots)


@compiled("float32:2", "float32:1", "int64", "float32:1", "out float32:2")
def _sketch(
    rows: np.ndarray, signs: np.ndarray, start: int, gains: np.ndarray, sketch: np.ndarray
) -> None:
    """Neighbours go to different sums, so that a burst cannot cancel itself."""
    for j in range(len(sketch)):
        total = sketch[j]
        for t in range(j, len(rows), len(sketch)):
            row, sign = rows[t], signs[(start + t) % len(signs)]
            for i in range(len(row)):
                total[i] += sign * row[i]
        for i in range(len(total)):
            total[i] *= gains[i]
