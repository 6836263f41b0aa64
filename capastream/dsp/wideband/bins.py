"""What the fit is given: the leading eigenvectors of every bin of every signal."""

from typing import Self

import msgspec
import numpy as np

DYNAMIC_RANGE = 1e-5
"""Within a bin. Further down lie the higher orders of a source's squint, and then rounding."""


class Bins(msgspec.Struct, frozen=True, kw_only=True):
    """Each field but the last two has a row for each bin. A signal's bins follow each other."""

    signals: np.ndarray
    """The number of the signal that it belongs to, from 0."""
    frequencies: np.ndarray
    widths: np.ndarray
    """In Hz, as are the `frequencies`."""
    noise: np.ndarray
    snapshots: np.ndarray
    """How many independent ones it has."""
    ranks: np.ndarray
    """How many vectors stand above the noise. A bin that has none still gives its strongest."""
    vectors: np.ndarray
    """(bins, rows, N): whitened, and orthonormal in a bin. A row that is not used is zero."""
    snrs: np.ndarray
    weights: np.ndarray
    """(bins, rows): one over the noise variance in each dimension of a vector, or else zero."""
    moments: np.ndarray
    """(bins, 4, rows, rows): the covariance of the vectors' waveforms over the noise, weighted by
    1, by time in windows from the centre, by the offset in Hz, and by the square of that."""
    decorrelation: np.ndarray | None
    """(bins, N, N): the last step of whitening, where the noise is correlated."""
    response: np.ndarray
    """The size of a unit plane wave at each whitened node: zero at a dead one."""
    spacing: float
    """The filter bank's, in Hz. One of these bins can be made of several of the bank's."""

    def of_signals(self, numbers: np.ndarray | list[int]) -> Self:
        """The bins of those signals alone, numbered from 0 again."""
        kept = np.isin(self.signals, numbers)
        rows = max(1, int(self.ranks[kept].max()))
        return msgspec.structs.replace(
            self,
            signals=np.searchsorted(numbers, self.signals[kept]),
            frequencies=self.frequencies[kept],
            widths=self.widths[kept],
            noise=self.noise[kept],
            snapshots=self.snapshots[kept],
            ranks=self.ranks[kept],
            vectors=self.vectors[kept, :rows],
            snrs=self.snrs[kept, :rows],
            weights=self.weights[kept, :rows],
            moments=self.moments[kept, :, :rows, :rows],
            decorrelation=None if self.decorrelation is None else self.decorrelation[kept],
        )

    @property
    def proven(self) -> np.ndarray:
        """(bins, rows): whether its eigenvalue shows that a vector is no noise."""
        return np.arange(self.weights.shape[1]) < self.ranks[:, None]

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """For each bin, the sum of (bins, rows) `values` over its whole signal."""
        return np.bincount(self.signals, values.sum(axis=1))[self.signals]
