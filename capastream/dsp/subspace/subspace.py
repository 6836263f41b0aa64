"""What eigen-recovery passes to the scanner."""

from typing import Self

import msgspec
import numpy as np
from msgspec.structs import replace

from capastream.dsp.channelizer.channelizer import Band
from capastream.dsp.manifold.manifold import unit_rows
from capastream.dsp.noise.model import NoiseEstimate


class Beams(msgspec.Struct, frozen=True):
    """What the beamspace prescreen saw outside the signal subspace."""

    rows: np.ndarray
    """(beams, N): (R/σ² − I) a, for each beam a that it nominates."""
    snrs: np.ndarray
    levels: np.ndarray
    """The power in each beam of the `prescreen_grid`, over the noise."""
    snapshots: float
    """How many independent ones those levels are the mean of."""


class LookTable(msgspec.Struct, frozen=True, kw_only=True):
    """Where bins are not frequencies but looks: parts of the window, each with its own view."""

    times: np.ndarray
    """(B,): each one's centre, in windows from the window's."""
    portions: np.ndarray
    """(B,): each one's share of the snapshots."""
    combiners: np.ndarray | None = None
    """(B, K, N): from the plain field at the nodes to whitened channels."""
    covariances: np.ndarray | None = None
    """(B, K, K): of those channels, where the waveforms are unknown."""
    pilots: np.ndarray | None = None
    """(B,): the pilot whose channel vector is each look's one row."""
    interference: np.ndarray | None = None
    """(B, J, K): the rows v for which I − Σ v vᴴ then whitens each look's interference."""


class Subspace(msgspec.Struct, frozen=True, kw_only=True):
    """The signal in one window, after whitening. Narrowband data is one bin.

    With B bins, S sub-windows, R rows and K channels. A window with no good data has no bins.
    """

    edges: list[int]
    counts: list[int]
    """The good snapshots or frames in each sub-window."""
    flags: list[str]
    noise_estimate: NoiseEstimate
    vectors: np.ndarray
    """(B, R, K): the leading eigenvectors as rows. Those that a bin does not need are zero."""
    values: np.ndarray
    """(B, R or more): their eigenvalues, then a few from the noise."""
    shares: np.ndarray
    """(B, S, R, R): the covariance of their unit-energy waveforms in each sub-window."""
    ranks: np.ndarray
    noise: np.ndarray
    thresholds: np.ndarray
    snapshots: np.ndarray
    """(B,) each, as in `NoiseFloors`."""
    mean: np.ndarray | None = None
    """(K,): the mean snapshot of one bin."""
    pseudo: np.ndarray | None = None
    """(R, R): the mean product of one bin's waveforms with no conjugate, which shows IQ images."""
    beams: Beams | None = None
    band: Band | None = None
    looks: LookTable | None = None
    dead: list[int] = []
    incoherent: list[int] = []
    """Nodes that are dead too, unless the sources cancel there."""
    sources: int | None = None
    """The number in each signal, if given."""
    max_sources: int = 0
    false_alarm: float = 0.0
    partial: bool = False
    """Whether it is only the start of the first window, which gives no update."""

    @property
    def transforms(self) -> np.ndarray | None:
        """The last step from the nodes to the whitened data, as a `Manifold` takes it."""
        if self.looks is None or self.looks.combiners is None:
            return self.noise_estimate.decorrelation
        return self.looks.combiners

    def without(self, nodes: list[int]) -> Self:
        """With those nodes masked. It suits a large array, whose other nodes hardly change."""
        noise = self.noise_estimate
        if not noise.response[nodes].any():
            return self
        kept = np.ones(len(noise.gains))
        kept[nodes] = 0
        return replace(
            self,
            noise_estimate=replace(noise, response=noise.response * kept),
            vectors=unit_rows(self.vectors * kept),
        )
