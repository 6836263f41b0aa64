"""The one test of `doa.source_test`, summed over bins.

A source gains Δr / v from each vector, or an F-term where the vector is not explained or might be
noise. The array's error is the same in every bin, so what it could account for is taken off each
vector first, and cannot add up. The gains are then summed over the best 1, 2, 4, … bins, each
against its own limit, so that empty bins do not dilute a narrow source.
"""

import math

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit, search_limit
from capastream.dsp.doa.source_test import MISFIT, STRONG
from capastream.dsp.manifold.grid import has_surroundings, ring_round
from capastream.dsp.wideband.band_fit import BandData, BandFit
from capastream.dsp.wideband.band_manifold import BandManifold

# By chance, a right model leaves too much of one vector in two hundred. This is ten times that.
_STRAYS = 10 * DOUBT


class BandTest:
    def __init__(self, manifold: BandManifold, false_alarm: float) -> None:
        self.manifold, self.bins, self.false_alarm = manifold, manifold.bins, false_alarm
        self.limit = search_limit(manifold.sky, 1, false_alarm)
        """The gain that a source needs from one vector."""
        self._tolerance = manifold.array.tolerance**2
        self.data = BandData(manifold, self._tolerance / manifold.nodes)
        # Coupling and warping are smooth, so an error can lie in a few beams and not in all.
        self.beam_error = self._tolerance / min(manifold.nodes, self.limit)

    def unexplained(self, fit: BandFit, tolerances: float = 1.0) -> np.ndarray:
        """(bins, rows): which vectors have more left over than a right model would leave."""
        error = tolerances**2 * self._tolerance / self.manifold.nodes
        return self.bins.proven & (fit.leftovers > fit.chance * (self.data.noise + error))

    def explains(self, fit: BandFit) -> np.ndarray:
        """For each bin, whether its signal is explained."""
        bins = self.bins
        return bins.pooled(self.unexplained(fit)) <= _STRAYS * bins.pooled(bins.proven)

    def misfits(self, fit: BandFit) -> bool:
        """Whether most of the strong vectors are beyond the model."""
        strong = self.bins.proven & (self.bins.snrs > STRONG)
        strong[:, 1:] &= fit.leftovers[:, 1:] * self.bins.snrs[:, 1:] > STRONG
        return bool(2 * (self.unexplained(fit, MISFIT) & strong).sum() > strong.sum())

    def gains(self, before: np.ndarray, fit: BandFit) -> np.ndarray:
        """What each bin gains, from a model that left `before` to `fit`."""
        after = fit.leftovers
        change = before - after
        earned = self._beyond_error(abs(change), before)
        gains = earned / self.data.noise
        least = np.maximum(np.minimum(before, after), 1e-12)
        estimated = np.minimum(gains, fit.freedom * np.log1p(earned / least))
        unexplained = self.unexplained(fit)
        trusted = self.bins.proven & ~unexplained & self.explains(fit)[:, None]
        if len(fit.points) > 1 and unexplained.any():
            estimated /= np.where(unexplained, fit.repeats[:, None], 1)
        return (np.where(trusted, gains, estimated) * np.sign(change)).sum(axis=1)

    def most_to_gain(self, fit: BandFit) -> np.ndarray:
        """(bins, rows): what one more source would gain, if it explained all that is left."""
        return self._beyond_error(fit.leftovers, fit.leftovers) / self.data.noise

    def _beyond_error(self, change: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The part of a `change` that no error in the other sources' waves could make."""
        allowed = self.limit * self.beam_error * np.clip(1 - before, 0, 1)
        return np.maximum(np.sqrt(change) - np.sqrt(allowed), 0) ** 2

    def margin(self, before: np.ndarray, fit: BandFit, source: int) -> float:
        """By how much `source` passes the test, on a model that left `before` without it."""
        gains = self.gains(before, fit)
        if (margin := self.best_margin(gains)) <= 0:
            return margin
        return self.best_margin(gains / self._clutter_round(fit, source))

    def best_margin(self, gains: np.ndarray) -> float:
        """Of the best few bins over their limit, or of the best many."""
        rows = (self.bins.weights > 0).sum(axis=1)
        order, count = np.argsort(rows - gains), len(gains)
        sums, freedoms = np.cumsum(gains[order]), np.cumsum(rows[order])
        sizes = {min(2**power, count) for power in range(count.bit_length() + 1)}
        margins = []
        for size in sizes:
            chance = self.false_alarm / len(sizes) / math.comb(count, size)
            limit = search_limit(self.manifold.sky, max(1, int(freedoms[size - 1])), chance)
            margins.append(sums[size - 1] - limit)
        return float(max(margins))

    def _clutter_round(self, fit: BandFit, source: int) -> float:
        """The gain of a beam near `source`, over what noise would give: a source is a peak."""
        manifold, sky, used = self.manifold, self.manifold.sky, self.bins.weights > 0
        if not has_surroundings(sky):
            return 1.0
        around = ring_round(
            sky, fit.points[source, : sky.dimensions], 1.25 / manifold.scales.mean()
        )
        ring = np.tile(fit.points[source], (len(around), 1))
        ring[:, : sky.dimensions] = around
        members = np.tile(np.arange(len(ring)), (len(used), 1))
        waves = manifold.steering(ring, members, manifold.scales[:, None] + 0 * members)[:, :, 0]
        beams = abs(waves.conj() @ fit.residuals.swapaxes(1, 2)) ** 2
        levels = np.maximum(fit.leftovers / fit.freedom, self.data.noise + self.beam_error)
        highest = (beams / levels[:, None]).sum(axis=(0, 2)).max()
        return float(
            max(1, highest / chance_limit(max(1, int(used.sum())), 1 / len(ring) ** 2)) ** 2
        )
