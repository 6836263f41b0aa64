"""One weighted subspace fit across many bins.

A bin holds only as many sources as its eigenvalues have room for, and the fit chooses which. So
there can be more sources than nodes, where their spectra differ. Each vector's cost grows only as
a logarithm once it is plainly unexplained, so that a loud or noisy bin cannot decide.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit, chance_limits
from capastream.dsp.doa.direction_fit import STILL, DirectionFit
from capastream.dsp.wideband.band_manifold import BandManifold

_RIDGE = 1e-9
# A wave adds nothing to a bin in which all but this share of it is another's, as where both alias.
_LEAST_NEW = 1e-4


@dataclass(frozen=True)
class BandData:
    """The bins of a `manifold`, whose vectors have this `error` a dimension beyond their noise."""

    manifold: BandManifold
    error: np.ndarray | float
    echoes: bool = False
    """Whether a bin may hold one more source than it has eigenvalues."""
    presence: np.ndarray | float = 1.0
    """The share of each vector's weight that is due to a source, and not to chance."""

    @cached_property
    def noise(self) -> np.ndarray:
        return 1 / np.maximum(self.manifold.bins.weights, 1e-30)

    @cached_property
    def variances(self) -> np.ndarray:
        return (self.noise + self.error) / self.presence

    @cached_property
    def angle_cost(self) -> np.ndarray:
        """The complex dimensions of each bin that a source's direction takes up.

        Bins so near that they steer alike repeat each other; those further apart share the cost.
        """
        bins, array, sky = self.manifold.bins, self.manifold.array, self.manifold.sky
        delay = np.linalg.norm(np.ptp(array.positions, axis=0)) / array.speed
        counts, widths = (bins.pooled(each[:, None]) for each in (bins.widths > 0, bins.widths))
        angles = min(2, sky.dimensions) - sky.fixed_elevation
        return angles / 2 / np.minimum(1 + 2 * delay * widths, counts)

    @cached_property
    def capacities(self) -> np.ndarray:
        """A source for each eigenvalue, and an echo if that leaves something to check."""
        ranks, nodes = self.manifold.bins.ranks, self.manifold.nodes
        room = nodes - ranks - 1 - 2 * self.angle_cost > 0.5
        return np.maximum(ranks + room * self.echoes, 1)

    def fit(self, points: np.ndarray) -> "BandFit":
        """With the sources that explain most in each bin, chosen one by one."""
        manifold, count = self.manifold, len(points)
        places = np.arange(len(manifold.scales))
        everyone = np.tile(np.arange(count), (len(places), 1))
        if count <= self.capacities.min():
            return BandFit(self, points, everyone)
        scales = self.first_scales.repeat(count, axis=1)
        waves = manifold.steering(points, everyone, scales)[:, :, 0]
        gram = waves.conj() @ waves.swapaxes(1, 2)
        parts = waves.conj() @ manifold.bins.vectors.swapaxes(1, 2)
        members = np.full((len(places), min(count, self.capacities.max())), -1)
        for slot in range(members.shape[1]):
            new = gram.diagonal(0, 1, 2).real
            gains = (abs(parts) ** 2 / self.variances[:, None]).sum(axis=2)
            best = np.where(new > _LEAST_NEW, gains / np.maximum(new, _LEAST_NEW), -1).argmax(
                axis=1
            )
            room = (slot < self.capacities) & (new[places, best] > _LEAST_NEW)
            # Where there is a choice, the best of several waves must earn an echo's slot.
            earned = gains[places, best] > chance_limit(1, DOUBT / count) * new[places, best]
            room &= (
                earned | (slot < np.maximum(manifold.bins.ranks, 1)) | (count <= self.capacities)
            )
            members[room, slot] = best[room]
            pivots = gram[places, :, best] / np.maximum(new[places, best], _LEAST_NEW)[:, None]
            parts = parts - pivots[..., None] * parts[places, best][:, None]
            gram = gram - pivots[..., None] * gram[places, best][:, None]
        return BandFit(self, points, members)

    @cached_property
    def first_scales(self) -> np.ndarray:
        """(bins, 1): the frequency that each bin's strongest vector centres on."""
        bins = self.manifold.bins
        power, _, offset, _ = bins.moments[:, :, 0, 0].real.T
        frequencies = bins.frequencies + offset / np.maximum(power, 1e-30)
        return frequencies[:, None] / self.manifold.array.frequency


class BandFit(DirectionFit):
    """Sources at `points`, of which `members` lists those in each bin; −1 is an empty slot."""

    times = STILL

    def __init__(
        self,
        data: BandData,
        points: np.ndarray,
        members: np.ndarray,
        scales: np.ndarray | None = None,
    ) -> None:
        self.data, self.points, self.rates, self.members = data, points, 0 * points, members
        self.manifold: BandManifold = data.manifold
        self.bins = data.manifold.bins
        self.scales = data.first_scales.repeat(members.shape[1], 1) if scales is None else scales
        """(bins, slots): the frequency that each source is steered at in each bin."""
        self.waves = data.manifold.steering(points, members, self.scales)[:, :, 0]
        gram = self.waves.conj() @ self.waves.swapaxes(1, 2)
        self._inverse = np.linalg.inv(gram + _RIDGE * np.eye(members.shape[1]))
        self.amplitudes = self._inverse @ (self.waves.conj() @ self.bins.vectors.swapaxes(1, 2))
        """(bins, slots, rows): each source's part in each vector."""
        self.residuals = self.bins.vectors - self.amplitudes.swapaxes(1, 2) @ self.waves
        self.leftovers = np.vecdot(self.residuals, self.residuals).real
        """(bins, rows): the share of each vector that is unexplained."""
        counts = (members >= 0).sum(axis=1)
        sharing = np.maximum(np.minimum(counts, 1), counts - self.bins.ranks + 1)
        freedom = np.maximum(data.manifold.nodes - counts - sharing * data.angle_cost, 0.5)
        self.freedom = freedom[:, None]
        """(bins, 1): the complex dimensions that the sources leave."""
        self.chance = chance_limits(self.freedom, DOUBT)
        """The most that a right model leaves in those, in variances."""
        ratios = self.leftovers / (self.chance * data.variances)
        self.weights = 1 / (data.variances * np.maximum(ratios, 1))
        costs = np.minimum(ratios, 1) + np.log(np.maximum(ratios, 1))
        self.cost = float((costs * self.chance).sum())

    def _at(self, points: np.ndarray, rates: np.ndarray) -> Self:
        return type(self)(self.data, points, self.members, self.scales)

    def settled(self, data: BandData | None = None) -> "BandFit":
        """The nearest optimum, with each source steered at its own frequency in each bin."""
        power, _, offset, _ = self.moments
        shifts = (offset / np.maximum(power, 1)).clip(
            *np.outer([-1, 1], self.bins.widths)[..., None]
        )
        scales = (self.bins.frequencies[:, None] + shifts) / self.manifold.array.frequency
        fit = BandFit(data or self.data, self.points, self.members, scales)
        # A source that has one vector to itself is where it was, whatever that weighs.
        alone = self.leftovers.size == len(self.points) == len(np.unique(self.bins.signals))
        return fit if alone and data is not None else fit.refined()

    @cached_property
    def moments(self) -> np.ndarray:
        """(4, bins, slots): those of `Bins`, for each source's waveform."""
        mixed = self.amplitudes[:, None] @ self.bins.moments
        return np.vecdot(self.amplitudes[:, None], mixed).real.swapaxes(0, 1)

    @cached_property
    def own_shares(self) -> np.ndarray:
        """(bins, slots, rows): the share of each vector that only that source explains."""
        return abs(self.amplitudes) ** 2 / self._inverse.diagonal(0, 1, 2).real[..., None]

    def per_source(self, values: np.ndarray) -> np.ndarray:
        """The sum of (bins, slots) `values` over the slots that each source is in."""
        return np.bincount(self.members.ravel() + 1, values.ravel(), len(self.points) + 1)[1:]

    @cached_property
    def subwindow_equations(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        (count, coordinates), (bins, slots) = self.points.shape, self.members.shape
        slopes = self.manifold.steering(self.points, self.members, self.scales, slopes=True)
        slopes = slopes[:, :, 1:].reshape(bins, slots * coordinates, -1)
        overlaps = self.waves.conj() @ slopes.swapaxes(1, 2)
        products = slopes.conj() @ slopes.swapaxes(1, 2)
        products -= overlaps.conj().swapaxes(1, 2) @ self._inverse @ overlaps
        amplitudes = self.amplitudes.repeat(coordinates, axis=1)
        weighted = amplitudes.conj() * self.weights[:, None]
        information = 2 * (products * (weighted @ amplitudes.swapaxes(1, 2))).real
        scores = 2 * (weighted * (slopes.conj() @ self.residuals.swapaxes(1, 2))).real.sum(axis=2)
        # An empty slot's terms are zero, so it does not matter whose they are added to.
        places = np.maximum(self.members, 0)[..., None] * coordinates + np.arange(coordinates)
        places, size = places.reshape(bins, -1), count * coordinates
        pairs = places[:, :, None] * size + places[:, None]
        return (
            np.bincount(pairs.ravel(), information.ravel(), size**2).reshape(1, size, size),
            np.bincount(places.ravel(), scores.ravel(), size)[None],
        )

    @cached_property
    def node_errors(self) -> np.ndarray:
        """(bins, N): what is left of each strongest vector, as errors of gain and of phase."""
        residuals = self.residuals[:, 0]
        model = self.bins.vectors[:, 0] - residuals
        return residuals * model.conj() / np.maximum(abs(model), 1e-150)

    @cached_property
    def repeats(self) -> np.ndarray:
        """For each bin, how many of its signal's share one error, as the array's own is shared."""
        bins = self.bins
        errors = self.node_errors * (bins.proven[:, :1] * np.sqrt(self.weights[:, :1]))
        totals = np.add.reduceat(errors, np.unique(bins.signals, return_index=True)[1])
        together = np.vecdot(totals, totals).real[bins.signals]
        return np.maximum(together / np.maximum(bins.pooled(abs(errors) ** 2), 1e-300), 1)
