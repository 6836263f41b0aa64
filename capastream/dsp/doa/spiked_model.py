"""What random-matrix theory says of sample eigenpairs, and the weights that they earn in a fit."""

from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.direction_fit import STILL
from capastream.dsp.doa.subspace_fitting import WeightedSubspace
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.faint_beams import Beams
from capastream.dsp.subspace.subspace import Subspace
from capastream.dsp.subspace.subwindow_correlation import coherences

# A vector is brief if it fills less than one part in so many of its window.
_BRIEF = 2.5
# An eigenvector that is under 1 % noise is beyond what a wrong guess at the noise can raise.
_CLEAR = 100


class SpikedModel:
    """The vectors to fit, each a true direction blurred by a known amount of noise.

    They are a subspace's eigenvectors, followed by its faint beams.
    """

    def __init__(self, subspace: Subspace, *, proven: bool = True) -> None:
        self.subspace, self.rank = subspace, subspace.rank
        self.noise_known = subspace.snapshots > 1
        self.pairs = len(subspace.vectors) if subspace.sources else subspace.rank
        self.vectors = subspace.vectors[: self.pairs]
        self.shares = subspace.subwindow_shares[:, : self.pairs, : self.pairs]
        start, length = subspace.edges[0], subspace.edges[-1] - subspace.edges[0]
        spans, good = list(pairwise(subspace.edges)), sum(subspace.counts)
        self.widths = [(stop - first) / length for first, stop in spans]
        self.times = [(first + stop - 2 * start) / (2 * length) - 0.5 for first, stop in spans]
        self.portions = [count / good for count in subspace.counts]
        """Each sub-window's share of the good snapshots."""
        nodes = int(np.count_nonzero(subspace.response))
        levels = subspace.values[: self.pairs] / subspace.noise
        table = spiked_theory(levels, nodes, subspace.snapshots)
        if subspace.beams is not None:
            table = np.hstack([table, self._with_beams(subspace.beams)])
        self.levels, self.fit_weights, self.kept, self._stray, self.snrs = table
        clear = self.fit_weights > _CLEAR * nodes
        self.lasting = self._lasting(clear) & self.noise_known
        """Whether each is more than a few snapshots' worth, which could be impulses of noise."""
        self.proven = proven and bool((clear & self.lasting)[:1].any())
        """Whether the strongest eigenvalue shows that there is a source, whatever its shape."""

    def _lasting(self, clear: np.ndarray) -> np.ndarray:
        """A `clear` vector must fill much of its window, and one that is mostly noise all of it."""
        portions = np.maximum(self.portions, 1e-30)
        unevenness = (1 / portions) @ np.einsum("sii->si", self.shares).real ** 2 - 1
        freedom = max(sum(map(bool, self.portions)) - 1, 1) / 2
        by_chance = 2 * chance_limit(freedom, DOUBT) / self.subspace.snapshots
        return np.asarray(unevenness < np.where(clear, _BRIEF - 1, by_chance))

    def _with_beams(self, beams: Beams) -> np.ndarray:
        """Append them, as signals that are on throughout, and return their part of the table."""
        energies, snrs = np.vecdot(beams.rows, beams.rows).real, np.array(beams.snrs)
        self.vectors = np.vstack([self.vectors, beams.rows / np.sqrt(energies)[:, None]])
        shares = np.multiply.outer(self.portions, np.eye(len(self.vectors), dtype=complex))
        shares[:, : self.pairs, : self.pairs], self.shares = self.shares, shares
        levels, weights = 1 + energies / snrs, self.subspace.snapshots * energies / (1 + snrs)
        kept = np.sqrt(self.subspace.snapshots * levels / weights)
        return np.array([levels, weights, kept, 0 * snrs, snrs])

    @property
    def stationary(self) -> bool:
        """Whether the eigenvectors are uncorrelated in every sub-window, as fixed sources' are.

        This is the score test for motion.
        """
        subspace, filled = self.subspace, sum(map(bool, self.portions))
        if self.rank < 2 or filled < 3:
            return True
        scores = coherences(self.shares, np.array(self.portions), self.rank, 1e-12).tolist()
        # By chance each score is a sum of one unit exponential for each sub-window.
        limit = chance_limit(filled, subspace.false_alarm / len(scores))
        return max(scores) * subspace.snapshots < limit

    def moving(self, manifold: Manifold) -> WeightedSubspace:
        """Weighted sub-window by sub-window, for sources that may move."""
        scale = np.sqrt(self.subspace.snapshots * self.levels) / self.kept
        covariances = np.ascontiguousarray(self.signal_shares * np.outer(scale, scale))
        return WeightedSubspace(manifold, self.vectors, covariances, np.array(self.times))

    def still(self, manifold: Manifold, variances: np.ndarray) -> WeightedSubspace:
        return WeightedSubspace(
            manifold, self.vectors, _identity(len(variances)) / variances, STILL
        )

    @cached_property
    def signal_shares(self) -> np.ndarray:
        """Each sub-window's activity less the noise's, which would otherwise pass for a source."""
        subwindow_shares = self.shares - np.multiply.outer(self.portions, np.diag(self._stray))
        scale = np.outer(self.levels, self.levels) ** 0.5
        values, axes = np.linalg.eigh(subwindow_shares * scale)
        return axes * np.maximum(values, 0)[:, None] @ axes.conj().swapaxes(1, 2) / scale


@cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=complex)[None]


@compiled("float64:1", "int64", "float64", brief=True)
def spiked_theory(values: np.ndarray, nodes: int, snapshots: float) -> np.ndarray:
    """Five rows, a column for each pair. The first is its eigenvalue in units of noise."""
    table, ratio = np.empty((5, len(values))), nodes / snapshots
    for pair in range(len(values)):
        table[0, pair] = level = max(values[pair], 1e-3)
        # A true signal-to-noise ratio ℓ shows as the eigenvalue (1 + ℓ)(1 + N/(Tℓ)).
        excess = max(level - 1 - ratio, 2 * np.sqrt(ratio))
        strength = (excess + np.sqrt(max(excess**2 - 4 * ratio, 0.0))) / 2
        table[4, pair] = strength
        # One over the noise variance in each dimension of the eigenvector.
        table[1, pair] = snapshots * strength * (strength + ratio) / (strength + 1)
        # Keeping only the leading eigenpairs shrinks a weak one by this much.
        table[2, pair] = max(1 - ratio / strength**2, 0.5)
        # The noise's share of the kernel's eigenvector.
        table[3, pair] = min((strength + ratio) / (strength * (strength + 1)), 0.9)
    return table
