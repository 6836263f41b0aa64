"""What every form of the window offers to eigen-recovery."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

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
    correlations: np.ndarray | None = None
    """The whitened covariance itself, where the noise may hold diffuse emission."""


@dataclass(frozen=True)
class Request:
    """Which eigenpairs are wanted: all above the noise up to `cap`, and never under `least`."""

    least: int | None
    cap: int
    criterion: Criterion

    def floor(
        self, values: np.ndarray, trace: float, gain: np.ndarray, snapshots: int
    ) -> NoiseFloor:
        nodes = int(np.count_nonzero(gain))
        return estimate_noise_floor(
            values[:nodes], trace, nodes, snapshots, self.cap, self.criterion
        )

    def pairs(self, floor: NoiseFloor, values: np.ndarray) -> int:
        # The first eigenvector under the threshold can still point at a weak source.
        spare = self.least is None and self.criterion == "edge"
        wanted = max(floor.rank + spare, self.least or 0)
        return min(wanted, len(values))


class Solver(Protocol):
    power: np.ndarray
    """The mean |x|² at each node."""
    mean: np.ndarray
    """The mean x at each node."""

    def solve(self, gain: np.ndarray) -> Eigenpairs:
        """Decompose the covariance of the snapshots with each node multiplied by its `gain`."""


def usable(values: np.ndarray) -> np.ndarray:
    """Eigenvalues raised to where rounding leaves them safe to divide by."""
    return np.maximum(values, 1e-7 * values[0])
