"""What random-matrix theory says of sample eigenpairs, and the weights that they earn in a fit."""

from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.doa.subspace_fitting import WeightedSubspace
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.decomposition import Subspace
from capastream.dsp.subspace.subwindow_correlation import coherences

_STILL = np.zeros(1)


class SpikedModel:
    """A subspace's eigenpairs, each a true direction blurred by a known amount of noise."""

    def __init__(self, subspace: Subspace) -> None:
        self.subspace = subspace
        self.nodes = int(np.count_nonzero(subspace.response))
        values = subspace.values[: len(subspace.vectors)] / subspace.noise
        self.levels, self.fit_weights, self._kept, self._stray = _theory(
            values, self.nodes, subspace.snapshots
        )
        start, length = subspace.edges[0], subspace.edges[-1] - subspace.edges[0]
        spans, good = list(pairwise(subspace.edges)), sum(subspace.counts)
        self.widths = [(stop - first) / length for first, stop in spans]
        self.times = [(first + stop - 2 * start) / (2 * length) - 0.5 for first, stop in spans]
        self.portions = [count / good for count in subspace.counts]
        """Each sub-window's share of the good snapshots."""

    @property
    def stationary(self) -> bool:
        """Whether the eigenvectors are uncorrelated in every sub-window, as fixed sources' are."""
        subspace, filled = self.subspace, sum(map(bool, self.portions))
        if subspace.rank < 2 or filled < 3:
            return True
        scores = coherences(
            subspace.subwindow_shares, np.array(self.portions), subspace.rank, 1e-12
        )
        # By chance each score is a sum of one unit exponential for each sub-window.
        return max(scores.tolist()) * subspace.snapshots < 2 * filled + 14

    def weighted_subspace(self, manifold: Manifold, *, moving: bool) -> WeightedSubspace:
        vectors = self.subspace.vectors
        if not moving:
            return self.reweighted(manifold, self.fit_weights)
        scale = np.sqrt(self.subspace.snapshots * self.levels) / self._kept
        covariances = np.ascontiguousarray(self.signal_shares * np.outer(scale, scale))
        return WeightedSubspace(manifold, vectors, covariances, np.array(self.times))

    @cached_property
    def signal_shares(self) -> np.ndarray:
        """Each sub-window's activity less the noise's, which would otherwise pass for a source."""
        subwindow_shares = self.subspace.subwindow_shares - np.multiply.outer(
            self.portions, np.diag(self._stray)
        )
        scale = np.outer(self.levels, self.levels) ** 0.5
        values, axes = np.linalg.eigh(subwindow_shares * scale)
        return axes * np.maximum(values, 0)[:, None] @ axes.conj().swapaxes(1, 2) / scale

    def reweighted(self, manifold: Manifold, fit_weights: np.ndarray) -> WeightedSubspace:
        return WeightedSubspace(
            manifold, self.subspace.vectors, _identity(len(fit_weights)) * fit_weights, _STILL
        )


@cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=complex)[None]


@compiled("float64:1", "int64", "float64", brief=True)
def _theory(values: np.ndarray, nodes: int, snapshots: float) -> np.ndarray:
    """Four rows, a column for each pair. The first is its eigenvalue in units of noise."""
    table, ratio = np.empty((4, len(values))), nodes / snapshots
    for pair in range(len(values)):
        table[0, pair] = level = max(values[pair], 1e-3)
        # A true signal-to-noise ratio ℓ shows as the eigenvalue (1 + ℓ)(1 + N/(Tℓ)).
        excess = max(level - 1 - ratio, 2 * np.sqrt(ratio))
        strength = (excess + np.sqrt(max(excess**2 - 4 * ratio, 0.0))) / 2
        # One over the noise variance in each dimension of the eigenvector.
        table[1, pair] = snapshots * strength * (strength + ratio) / (strength + 1)
        # Keeping only the leading eigenpairs shrinks a weak one by this much.
        table[2, pair] = max(1 - ratio / strength**2, 0.5)
        # The noise's share of the kernel's eigenvector.
        table[3, pair] = min((strength + ratio) / (strength * (strength + 1)), 0.9)
    return table
