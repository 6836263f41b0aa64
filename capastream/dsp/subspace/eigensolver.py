"""What every form of the window offers to eigen-recovery."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.model_order import Criterion, NoiseFloor, estimate_noise_floor

SPARE_PAIRS = 3


@dataclass(frozen=True)
class Eigenpairs:
    values: np.ndarray
    """Falling, and at least as many as `vectors`."""
    vectors: np.ndarray
    """(pairs, N), orthonormal rows."""
    subwindow_shares: np.ndarray
    """(sub-windows, pairs, pairs): the kernel's eigenvectors e, as Σ e* eᵀ over each sub-window."""
    floor: NoiseFloor
    independent: float
    """The number of independent snapshots."""
    correlations: np.ndarray | None = None
    """The whitened covariance itself, where the noise may hold diffuse emission."""


@dataclass(frozen=True)
class Request:
    """Which eigenpairs are wanted: all above the noise up to `cap`, and never under `least`."""

    least: int | None
    cap: int
    criterion: Criterion
    false_alarm: float
    oversampling: float = 1.0

    def floor(
        self, values: np.ndarray, trace: float, gain: np.ndarray, snapshots: int
    ) -> NoiseFloor:
        nodes = int(np.count_nonzero(gain))
        return estimate_noise_floor(
            values[:nodes], trace, nodes, snapshots, self.cap, self.criterion, self.false_alarm
        )

    def independent(self, snapshots: int, oversampling: float = 1.0) -> int:
        return max(min(snapshots, 2), round(snapshots / max(oversampling, self.oversampling)))

    def pairs(self, floor: NoiseFloor, values: np.ndarray) -> int:
        return min(max(floor.rank, self.least or 0), len(values))


class Solver(Protocol):
    request: Request
    power: np.ndarray
    """The mean |x|² at each node."""
    mean: np.ndarray
    """The mean x at each node."""

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        """Decompose the covariance of the snapshots with each node multiplied by its `gain`."""

    def covariance(self) -> np.ndarray:
        """The mean x xᴴ."""

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """That covariance times each row of `vectors`."""

    def subwindow_products(self, vectors: np.ndarray) -> np.ndarray:
        """(sub-windows, M, M): each sub-window's Σ x xᴴ between the M `vectors`."""

    def beam_powers(
        self, manifold: Manifold, signal: np.ndarray, gain: np.ndarray
    ) -> "BeamPowers | None":
        """The power along the part of each steering vector that is not in `signal`, if cheap."""


class BeamPowers(NamedTuple):
    powers: np.ndarray
    snapshots: float
    """The number of independent ones that they are the mean of."""
    first: bool = False
    """Whether they come from a sketch with no earlier window in it."""


def outside_power(manifold: Manifold, rows: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The energy of `rows`, which are orthogonal to `signal`, along what that leaves of a beam."""
    return manifold.beam_power(rows) / np.maximum(1 - manifold.beam_power(signal), 0.02)


def usable(values: np.ndarray) -> np.ndarray:
    """Eigenvalues raised to where rounding leaves them safe to divide by."""
    return np.maximum(values, 1e-12 * values[0])
