"""A window's snapshots, sorted into looks: those that have one pattern."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from capastream.arrays.chains import Chains
from capastream.dsp.common.significance import critical_value
from capastream.dsp.covariance.window import Window

_OFFSET_STEPS = 8


def live_chains(window: Window) -> tuple[np.ndarray, list[int]]:
    """Which chains to use, and those that are not masked but give only zeros."""
    assert window.whole is not None
    given = np.ones(window.whole.shape[1], bool)
    given[window.masked] = False
    heard = window.whole.any(axis=0) | (not any(window.counts))
    return given & heard, np.flatnonzero(given & ~heard).tolist()


@dataclass(frozen=True)
class Looks:
    """With B looks, n snapshots in the longest, and K live chains. Shorter ones end in zeros."""

    samples: np.ndarray
    """(B, n, K), whitened."""
    rows: np.ndarray
    """(B, n): each snapshot's place in the window, or −1."""
    matrices: np.ndarray
    transforms: np.ndarray
    dimensions: np.ndarray
    """As in `Whitened`, for each look."""
    length: int
    """Of the window."""

    @classmethod
    def of(
        cls, window: Window, chains: Chains, live: np.ndarray, parts: np.ndarray | None = None
    ) -> Self:
        """Snapshots in different `parts` of the window are in different looks."""
        assert window.dwells is not None and window.whole is not None
        labels, names = window.dwells.labels, window.dwells.names
        good = np.flatnonzero(labels >= 0)
        keys = labels[good] if parts is None else labels[good] + len(names) * parts[good]
        _, members, counts = np.unique(keys, return_inverse=True, return_counts=True)
        rows = np.full((len(counts), counts.max()), -1)
        rows[np.arange(counts.max()) < counts[:, None]] = good[np.argsort(members, kind="stable")]
        rows = rows[np.argsort(rows[:, 0])]
        whitened = [chains.whitened(names[label], live) for label in labels[rows[:, 0]].tolist()]
        matrices, transforms, dimensions = map(np.array, zip(*whitened, strict=True))
        samples = window.whole[:, live][rows] * (rows >= 0)[..., None] @ matrices.mT
        return cls(samples, rows, matrices, transforms, dimensions, len(labels))

    @cached_property
    def counts(self) -> np.ndarray:
        return np.asarray((self.rows >= 0).sum(axis=1), float)

    @cached_property
    def times(self) -> np.ndarray:
        """(B, n), in windows from the window's centre, and zero for padding."""
        return np.asarray(((self.rows + 0.5) / self.length - 0.5) * (self.rows >= 0))

    @cached_property
    def centres(self) -> np.ndarray:
        return np.asarray(self.times.sum(axis=1) / self.counts)

    @cached_property
    def covariances(self) -> np.ndarray:
        return np.asarray(self.samples.mT @ self.samples.conj() / self.counts[:, None, None])

    @cached_property
    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues in falling order, and eigenvectors as rows."""
        values, columns = np.linalg.eigh(self.covariances)
        return np.maximum(values[:, ::-1], 0), columns.mT[:, ::-1]

    def without_offsets(self, false_alarm: float) -> Self:
        """Less the chains' DC offsets, if a χ² test finds any.

        They are the one constant that all looks share, by generalised least squares. A carrier's
        mean changes with the pattern, and so stays. The weights improve as the offsets go.
        """
        looks = self
        for _ in range(_OFFSET_STEPS):
            if (offsets := looks._offsets(false_alarm)) is None:
                break
            shifts = (self.matrices @ offsets)[:, None] * (self.rows >= 0)[..., None]
            looks = replace(looks, samples=looks.samples - shifts)
        return looks

    def _offsets(self, false_alarm: float) -> np.ndarray | None:
        values, vectors = self.eigenpairs
        short = self.counts < 2 * self.dimensions
        loading = values.sum(axis=1) * np.where(short, 1 / self.counts, 1e-12)
        roots = vectors.conj() / np.sqrt(values + loading[:, None] + 1e-300)[..., None]
        gains = roots @ self.matrices
        precision = np.einsum("b,bki,bkj->ij", self.counts, gains.conj(), gains, optimize=True)
        sums = np.einsum("bki,bkj,bj->i", gains.conj(), roots, self.samples.sum(axis=1))
        offsets = np.linalg.pinv(precision, hermitian=True) @ sums
        is_significant = np.vdot(sums, offsets).real > critical_value(len(offsets), false_alarm)
        return offsets if is_significant else None

    def without_motion(self, ranks: np.ndarray) -> Self:
        """Less the eigenvalues that sources raise by moving within a look.

        To first order, a moving source adds its wave's derivative with the waveform t·s(t). That is
        projected out of the snapshots, for each of the leading eigenvectors' waveforms s.
        """
        ranks = ranks * (self.counts > 4 * ranks)
        if not (most := int(ranks.max())):
            return self
        waveforms = self.samples @ self.eigenpairs[1][:, :most].conj().mT
        ramps = waveforms * (self.times - self.centres[:, None])[..., None]
        # Each ramp is made orthogonal to its own waveform and to the stronger ones, which so stay.
        columns = np.stack([waveforms, ramps], axis=3).reshape(*self.rows.shape, 2 * most)
        basis = np.linalg.qr(columns)[0][..., 1::2] * (np.arange(most) < ranks[:, None])[:, None]
        return replace(self, samples=self.samples - basis @ (basis.conj().mT @ self.samples))
