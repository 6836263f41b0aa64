"""Finds one signal's sources: grow the model while it gains, then prune what fails the test."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.aliases import GRID_LOSS, MAX_ALIASES, OTHER_LOBE_BEAMWIDTHS
from capastream.dsp.wideband.band_fit import BandFit
from capastream.dsp.wideband.band_test import BandTest

# Between the grid's points, about this much of a wave is missed, which bounds MUSIC's peaks.
_GRID_FLOOR = 0.05
_STARTS = 3
# Starts that are nearer than this to a source end in the same place.
_APART_BEAMWIDTHS = 0.2
# A source may pass only once its neighbours are in the model as well.
_LOOK_AHEAD = 2


@dataclass(frozen=True)
class Found:
    fit: BandFit
    margins: np.ndarray
    """By how much each source passed the test."""
    aliases: list[np.ndarray]


class BandSearch:
    def __init__(self, test: BandTest) -> None:
        self._test, self._manifold, self._bins = test, test.manifold, test.bins
        self._used = np.flatnonzero(test.bins.weights[:, 0] > 0)
        self._spectra: dict[int, np.ndarray] = {}
        self._roomy = dataclasses.replace(test.data, echoes=True)
        self._echoes_follow = bool((self._roomy.capacities > test.data.capacities).any())

    def run(self, wanted: int | None, most: int) -> Found:
        """`wanted` sources if that is given, and else up to the `most` that pass."""
        data, roomy = self._test.data, self._roomy
        empty = data.fit(np.empty((0, len(self._manifold.beamwidths))))
        # With room for an echo, two wrong waves could stand in for a right one. So that comes last.
        fit, margins = self._extended(empty, [], most=wanted or most)
        if len(fit.points) and self._echoes_follow:
            start = roomy.fit(fit.points)
            start = start.settled() if len(fit.points) > 1 else start
            fit, margins = self._extended(start, margins, most=wanted or most)
        while len(fit.points) < (wanted or 0) and (grown := self._grown(roomy.fit(fit.points))):
            fit, margins = grown, [*margins, 0.0]
        aliases = []
        for source in range(len(fit.points)):
            fit, others = self._in_likeliest_lobe(fit, source)
            aliases.append(others)
        return Found(fit, np.array(margins), aliases)

    def music(self, places: np.ndarray) -> np.ndarray:
        """The sum of these bins' log-MUSIC spectra, in which each bin has the same say."""
        total = np.zeros(self._manifold.grid.points.shape[:2], np.float32)
        for place in places.tolist():
            if place not in self._spectra:
                rows = self._bins.vectors[place, : max(1, self._bins.ranks[place])]
                inside = np.minimum(self._manifold.beam_power(place, rows), 1)
                self._spectra[place] = -np.log1p(np.float32(_GRID_FLOOR - 1) * inside)
            total += self._spectra[place]
        return total

    def _extended(
        self, fit: BandFit, margins: list[float], most: int
    ) -> tuple[BandFit, list[float]]:
        """With the further sources that pass, and without any that then no longer do."""
        test, known, failures = self._test, len(margins), 0
        while len(fit.points) < most and self._may_gain(fit) and (grown := self._grown(fit)):
            margin = test.margin(fit.leftovers, grown, len(fit.points))
            failures = 0 if margin > 0 else failures + 1
            if failures and (failures > _LOOK_AHEAD or test.explains(fit)[0]):
                break
            fit, margins = grown, [*margins, margin]
        if len(margins) == known or (len(margins) == 1 and margins[0] > 0):
            return fit, margins
        return self._pruned(fit, min(margins) <= 0)

    def _may_gain(self, fit: BandFit) -> bool:
        """Whether a scan is worth its time, and will not be made with the echoes anyway."""
        if not len(fit.points):
            return True
        if self._test.explains(fit)[0] and not fit.data.echoes and self._echoes_follow:
            return False
        return self._test.best_margin(self._test.most_to_gain(fit).sum(axis=1)) > 0

    def _grown(self, fit: BandFit) -> BandFit | None:
        """With one more source, from the best of several starts."""
        test, manifold = self._test, self._manifold
        open_bins = np.flatnonzero(test.unexplained(fit).any(axis=1))
        if not len(open_bins) and len(fit.points):
            starts = fit.points[:0]
        else:
            scan = self.music(open_bins if len(open_bins) else self._used)
            starts = manifold.peaks(scan, _STARTS + len(fit.points))[0]
        if len(fit.points):
            apart = manifold.separations(starts[:, None], fit.points).min(axis=1, initial=np.inf)
            starts = np.vstack([starts[apart > _APART_BEAMWIDTHS][:_STARTS], self._left(fit)])
        elif len(open_bins) and 2 * len(open_bins) < len(self._used):
            starts = np.vstack([starts, manifold.peaks(self.music(self._used), 1)[0]])
        trials = [fit.data.fit(np.vstack([fit.points, start])) for start in starts]
        if not trials:
            return None
        best = min(trials, key=lambda trial: trial.cost).refined()
        return fit.data.fit(best.points).settled()

    def _left(self, fit: BandFit) -> np.ndarray:
        """The peak of what `fit` leaves over, where an echo or a close neighbour would be."""
        rows = fit.residuals / np.sqrt(self._variances(fit, 1))[..., None]
        total = np.zeros(self._manifold.grid.points.shape[:2], np.float32)
        for place in self._used.tolist():
            total += self._manifold.beam_power(
                place, rows[place, : max(1, self._bins.ranks[place])]
            )
        return self._manifold.peaks(total, 1)[0]

    def _variances(self, fit: BandFit, repeats: int) -> np.ndarray:
        stated = self._test.data.noise + repeats * self._test.beam_error
        return np.maximum(stated, fit.leftovers / fit.freedom)

    def _pruned(self, fit: BandFit, doubted: bool) -> tuple[BandFit, list[float]]:
        """Where some source was `doubted`, the others may move to take each one's place."""
        while True:
            rests = [self._without(fit, source, doubted) for source in range(len(fit.points))]
            margins = [self._test.margin(rest.leftovers, fit, n) for n, rest in enumerate(rests)]
            if min(margins, default=1) > 0:
                return fit, margins
            fit, doubted = rests[int(np.argmin(margins))].settled(), True

    def _without(self, fit: BandFit, source: int, refit: bool) -> BandFit:
        rest = fit.data.fit(np.delete(fit.points, source, axis=0))
        return rest.refined() if refit else rest

    def _in_likeliest_lobe(self, fit: BandFit, source: int) -> tuple[BandFit, np.ndarray]:
        """`fit` with `source` there, and the other lobes that the test cannot rule out."""
        manifold, limit = self._manifold, chance_limit(1, DOUBT)
        # Bins that hold nothing of a clear source would favour some lobe by chance.
        own = (fit.own_shares * (fit.members == source)[..., None]).sum(axis=1)
        clear = self._bins.proven & (own > limit * self._variances(fit, 1))
        variances = self._variances(fit, max(1, int(clear.sum())))
        if clear.any():
            variances = np.where(clear.any(axis=1, keepdims=True), variances, np.inf)
        rivals, losses = [fit], [0.0]
        for lobe in high_lobes(fit, source, variances):
            points = fit.points.copy()
            points[source] = lobe
            rival = fit.data.fit(points).settled()
            taken = np.vstack([fit.points, *(each.points[source] for each in rivals)])
            new = manifold.separations(taken, rival.points[source]).min() > OTHER_LOBE_BEAMWIDTHS
            if (
                new
                and (loss := float(((rival.leftovers - fit.leftovers) / variances).sum())) < limit
            ):
                rivals, losses = [*rivals, rival], [*losses, loss]
        # Of lobes that are level, to within a factor e in likelihood, broadside's comes first.
        kept = [
            each for each, loss in zip(rivals, losses, strict=True) if loss < min(losses) + limit
        ]
        counted = np.isfinite(variances) / fit.data.variances
        costs = [float((rival.leftovers * counted).sum()) for rival in kept]
        levels = np.maximum(costs, min(costs) + 1)
        order = np.lexsort(([np.linalg.norm(rival.points[source]) for rival in kept], levels))
        best, *others = (kept[number] for number in order)
        dimensions = manifold.sky.dimensions
        lobes = [other.points[source, :dimensions] for other in others]
        return best, np.reshape(lobes, (-1, dimensions))


def high_lobes(fit: BandFit, source: int, variances: np.ndarray) -> np.ndarray:
    """The other directions whose wave is so like this source's that they might fit as well."""
    manifold, (places, slots) = fit.manifold, np.nonzero(fit.members == source)
    strengths = (fit.own_shares[places, slots] / variances[places]).sum(axis=1)
    if (total := strengths.sum()) <= (limit := chance_limit(1, DOUBT)):
        return fit.points[:0]
    # A lobe that stays in one place from the lower quartile to the upper is worth a proper look.
    probes = np.unique(
        np.searchsorted(np.cumsum(strengths), total * np.array([0.25, 0.5, 0.75]))
    ).tolist()
    scans = [manifold.beam_power(places[n], fit.waves[places[n], slots[n], None]) for n in probes]
    lobes, heights = manifold.peaks(sum(scans[1:], scans[0]), MAX_ALIASES + 1)
    high = heights > len(scans) * GRID_LOSS * (1 - limit / total)
    return lobes[high & (manifold.separations(lobes, fit.points[source]) > OTHER_LOBE_BEAMWIDTHS)]
