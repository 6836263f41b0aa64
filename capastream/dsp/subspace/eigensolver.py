"""What every form of the window offers to eigen-recovery."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.floor import Criterion, NoiseFloors, noise_floors

SPARE_PAIRS = 3
LEAST_OUTSIDE = 0.02
"""A wave with less than this share outside the signal subspace is taken to lie in it."""


class Eigenpairs(NamedTuple):
    """As the fields of `Subspace`, with a first axis of bins."""

    values: np.ndarray
    vectors: np.ndarray
    shares: np.ndarray
    floors: NoiseFloors


@dataclass(frozen=True)
class Request:
    """Which eigenpairs are wanted: all above the noise up to `cap`, and never under `least`."""

    least: int | None
    cap: int
    criterion: Criterion
    false_alarm: float
    loss: np.ndarray | float = 1.0
    """How many snapshots count as one, where the noise is known to be less than white."""

    def floors(
        self, values: np.ndarray, traces: np.ndarray, nodes: int, snapshots: np.ndarray
    ) -> NoiseFloors:
        if isinstance(self.loss, np.ndarray) or self.loss != 1:
            snapshots = np.maximum(snapshots / self.loss, np.minimum(snapshots, 2))
        false_alarm = self.false_alarm / len(values)
        return noise_floors(values, traces, nodes, snapshots, self.cap, false_alarm, self.criterion)

    def rows(self, rank: int, available: int) -> int:
        return min(max(int(rank), self.least or 0), available)


class BeamPowers(NamedTuple):
    powers: np.ndarray
    snapshots: float
    """The number of independent ones that they are the mean of."""
    outside: np.ndarray
    """The share of each steering vector that is not in the signal subspace."""
    first: bool = False
    """Whether they come from a sketch with no earlier window in it."""


class Solver(Protocol):
    snapshots: np.ndarray
    """(bins,): the independent good ones."""
    powers: np.ndarray
    """(bins, N): the mean |x|² at each node."""
    mean: np.ndarray | None

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        """(bins, n, n): the mean x xᴴ of those nodes."""

    def solve(
        self, request: Request, gains: np.ndarray, decorrelation: np.ndarray | None
    ) -> Eigenpairs:
        """Decompose the snapshots, after each node's gain and then each bin's matrix."""


class NarrowbandSolver(Solver, Protocol):
    """These use the whitening of the last solution."""

    def beam_products(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A beam on or very near each of the unit `waves`, and the covariance times that."""

    def beam_powers(self, manifold: Manifold, signal: np.ndarray) -> BeamPowers | None:
        """The power along the part of each steering vector that is not in `signal`, if cheap."""


def count_live(gains: np.ndarray) -> int:
    return int(np.count_nonzero(gains))


def outside_shares(manifold: Manifold, signal: np.ndarray) -> np.ndarray:
    """Of each steering vector on the grid, outside the orthonormal rows of `signal`."""
    return np.asarray(np.maximum(1 - manifold.beam_power(signal), LEAST_OUTSIDE))


def whitened(rows: np.ndarray, gains: np.ndarray, decorrelation: np.ndarray | None) -> np.ndarray:
    """The (..., N) `rows` of one bin."""
    return np.asarray(rows * gains if decorrelation is None else rows * gains @ decorrelation[0].T)


def usable(values: np.ndarray) -> np.ndarray:
    """Eigenvalues raised to where rounding leaves them safe to divide by."""
    return np.asarray(np.maximum(values, 1e-12 * values[..., :1] + 1e-300))
