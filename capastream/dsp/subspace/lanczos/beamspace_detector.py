"""The beamspace detector: finds new sources far more cheaply than new eigenvalues are found.

A plane wave stands out in its own beam long before it raises an eigenvalue. So the beams need not
all snapshots, but only a sketch: sums of several with random signs, which keep a short burst too.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.jit import compiled
from capastream.dsp.covariance.window import SUBWINDOWS
from capastream.dsp.manifold.grid import scan_steps
from capastream.dsp.manifold.lattice import lattice_shape
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.subspace.eigensolver import BeamPowers, outside_power
from capastream.dsp.subspace.lanczos.covariance_operator import (
    CovarianceOperator,
    Subwindow,
    orthonormal,
)
from capastream.dsp.subspace.lanczos.rayleigh_ritz import NoiseFloor
from capastream.dsp.subspace.prescreen import PRESCREEN_SPACING

# What the Lanczos steps that the beamspace detector spares would take, for each new sample.
_SEARCH_OPERATIONS = 800
# Large matrix products run so many times as fast.
_BLAS_SPEED = 8
# The share of the weakest detectable source's power that passes the threshold.
THRESHOLD_SHARE = 0.4
# With one snapshot in each sum for this many nodes, noise is five deviations under the threshold.
_NODES_PER_SUMMAND = 112
_LEAST_SUMS = 12
_MOST_START_VECTORS = 4
_SIGNS = 4099


def suits_beamspace(array: Array) -> bool:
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


class BeamspaceDetector:
    """`manifold` is on the prescreen's grid."""

    def __init__(self, manifold: Manifold, window: CovarianceOperator) -> None:
        self._manifold, self._window, self._nodes = manifold, window, manifold.array.nodes
        self._summands = _summands(manifold.array)
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), _SIGNS)
        self._maps: dict[tuple[int, int], np.ndarray] = {}
        self._earlier: deque[tuple[tuple[int, int], np.ndarray]] = deque(maxlen=SUBWINDOWS)
        self._rank, self._following = 0, False

    def start_vectors(
        self,
        signal: np.ndarray,
        floor: NoiseFloor,
        snapshots: int,
        followed: Callable[[Subwindow], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Steering vectors, less their part in `signal`, of beams that hold more than noise.

        Where sources are `followed` through each sub-window, their motion shows in no beam.
        """
        if len(signal) != self._rank and not followed:
            self._maps = {}
            self._earlier.clear()
        known, self._maps = self._maps, {}
        reusable = known if self._following or not followed else {}
        self._rank, self._following = len(signal), followed is not None
        for part in self._window.subwindows:
            if (powers := reusable.get((part.start, part.stop))) is None:
                powers = self._map(part, signal, followed(part) if followed else signal[:0])
            self._maps[part.start, part.stop] = powers
        first = self._window.subwindows[0].start
        self._earlier.extend(each for each in known.items() if each[0][1] <= first)
        self._total = np.add.reduce(list(self._maps.values()))
        threshold = snapshots * beam_level(floor, self._nodes, THRESHOLD_SHARE)
        if self._total.max() <= threshold:
            return signal[:0]
        points, heights = self._manifold.grid.peaks(
            (self._total / threshold).astype(np.float32), _MOST_START_VECTORS
        )
        start_vectors = self._manifold.steering(points[heights > max(1, heights[0] / 2)])
        return start_vectors - start_vectors @ signal.conj().T @ signal

    def beam_powers(self, snapshots: int) -> BeamPowers:
        """The mean over this window of so many good `snapshots`, and the window before."""
        total, earlier = self._total.copy(), 0
        sums = sum(self._sums(stop - start) for start, stop in self._maps)
        for (start, stop), powers in self._earlier:
            total += powers
            earlier, sums = earlier + stop - start, sums + self._sums(stop - start)
        return BeamPowers(total / (snapshots + earlier), sums, not earlier)

    def _sums(self, rows: int) -> int:
        return min(rows, max(_LEAST_SUMS, -(-rows // self._summands)))

    def _map(self, part: Subwindow, signal: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A sub-window's energy along the part of each steering vector that is not in `signal`."""
        window, rows = self._window, part.rows
        size = math.sqrt(window.energy(part.slot)) or 1.0
        sketch = np.zeros((self._sums(len(rows)), self._nodes), np.complex64)
        _add_signed(rows.view(np.float32), self._signs, part.start, sketch.view(np.float32))
        known = orthonormal(np.concatenate([signal, own]), len(signal))
        known = known.astype(np.complex64)
        sketch *= (window.gain / size).astype(np.complex64)
        sketch -= sketch @ known.conj().T @ known
        return np.multiply(outside_power(self._manifold, sketch, signal), size**2, dtype=float)


def beam_level(floor: NoiseFloor, nodes: int, share: float) -> float:
    """The power in the beam of a source with this `share` of the weakest detectable one's."""
    # A source ℓ times the noise has the eigenvalue (1 + ℓ)(1 + N/(Tℓ)) times the noise.
    ratio = nodes / floor.snapshots
    excess = floor.threshold / floor.noise - 1 - ratio
    weakest = (excess + math.sqrt(max(excess**2 - 4 * ratio, 0))) / 2
    return floor.noise * (1 + share * weakest)


@compiled("float32:2", "float32:1", "int64", "out float32:2")
def _add_signed(rows: np.ndarray, signs: np.ndarray, start: int, sketch: np.ndarray) -> None:
    """Neighbours go to different sums, so that a burst cannot cancel itself."""
    for j in range(len(sketch)):
        total = sketch[j]
        for t in range(j, len(rows), len(sketch)):
            row, sign = rows[t], signs[(start + t) % len(signs)]
            for i in range(len(row)):
                total[i] += sign * row[i]
