"""What random-matrix theory says of sample eigenpairs, and the evidence that they make."""

from functools import cached_property

import numpy as np

from capastream.dsp.fit import Evidence
from capastream.dsp.manifold import Manifold
from capastream.dsp.subspace import Subspace


class Spikes:
    """A subspace's eigenpairs, each a true direction blurred by a known amount of noise."""

    def __init__(self, subspace: Subspace) -> None:
        self.subspace = subspace
        self.nodes = int(np.count_nonzero(subspace.response))
        ratio = self.nodes / subspace.snapshots
        self.levels = np.maximum(subspace.values[: len(subspace.vectors)] / subspace.noise, 1e-3)
        """The eigenvalues in units of noise."""
        # A true signal-to-noise ratio ℓ shows as the eigenvalue (1 + ℓ)(1 + N/(Tℓ)).
        excess = np.maximum(self.levels - 1 - ratio, 2 * np.sqrt(ratio))
        self.strengths = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
        self.precisions = (
            subspace.snapshots * self.strengths * (self.strengths + ratio) / (self.strengths + 1)
        )
        """One over the noise variance in each dimension of each eigenvector."""
        # Keeping only the leading eigenpairs shrinks a weak one by this much.
        self._kept = np.maximum(1 - ratio / self.strengths**2, 0.5)
        self._stray = np.minimum(
            (self.strengths + ratio) / (self.strengths * (self.strengths + 1)), 0.9
        )
        """The noise's share of each eigenvector of the kernel."""
        edges = np.array([edge - subspace.edges[0] for edge in subspace.edges], float)
        self.widths = np.diff(edges) / edges[-1]
        self.times = edges[1:] / edges[-1] - self.widths / 2 - 0.5
        self.portions = np.array(subspace.counts) / sum(subspace.counts)
        """Each slice's share of the good snapshots."""

    @cached_property
    def steady(self) -> bool:
        """Whether the eigenfunctions stay uncorrelated in every slice, as fixed sources' do."""
        rank, filled = self.subspace.rank, self.portions > 0
        if rank < 2 or filled.sum() < 3:
            return True
        activity = self.subspace.activity[filled, :rank, :rank]
        own = np.maximum(np.einsum("sii->si", activity).real, 1e-12)
        coherence = abs(activity) ** 2 / (own[:, :, None] * own[:, None])
        scores = np.einsum("s,sij->ij", self.portions[filled], coherence) * self.subspace.snapshots
        # By chance each score is a sum of one unit exponential for each slice.
        return bool(np.triu(scores, 1).max() < 2 * filled.sum() + 14)

    def evidence(self, manifold: Manifold, *, moving: bool) -> Evidence:
        vectors = self.subspace.vectors
        if not moving:
            return self.weighted(manifold, self.precisions)
        scale = np.sqrt(self.subspace.snapshots * self.levels) / self._kept
        return Evidence(
            manifold, vectors, self.signal_activity * np.outer(scale, scale), self.times
        )

    @cached_property
    def signal_activity(self) -> np.ndarray:
        """Each slice's activity less the noise's, which would otherwise pass for a source."""
        activity = self.subspace.activity - self.portions[:, None, None] * np.diag(self._stray)
        scale = np.outer(self.levels, self.levels) ** 0.5
        values, axes = np.linalg.eigh(activity * scale)
        return axes * np.maximum(values, 0)[:, None] @ axes.conj().swapaxes(1, 2) / scale

    def weighted(self, manifold: Manifold, precisions: np.ndarray) -> Evidence:
        return Evidence(
            manifold, self.subspace.vectors, np.diag(precisions + 0j)[None], np.zeros(1)
        )
