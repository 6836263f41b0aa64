"""The one test: whether a richer model explains more than noise and the array's error would.

Each eigenvector is a unit vector, of which a model leaves the share r unexplained. The richer
model's gain is Σ Δr / v, where v is an eigenvector's error in one dimension: its noise, and the
array's tolerance. An eigenvector that still has more left over than those allow has its own v
estimated, which makes its term an F-test. By chance the gain is gamma distributed.
"""

import math

import numpy as np

from capastream.dsp.common.significance import DOUBT, chance_limit, search_limit
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.grid import has_surroundings, ring_round
from capastream.dsp.manifold.steering import Manifold

# An array is called wrong only when it is clearly outside its tolerance.
MISFIT = 1.5
# Under ten times the noise in a beam, what no wave explains may be the noise's own roughness.
STRONG = 10
# Waves mostly cancel if their powers add up to this many times what the array receives.
_CANCELLING = 2


class SourceTest:
    def __init__(self, manifold: Manifold, spiked: SpikedModel) -> None:
        self._manifold, self._spiked, sky = manifold, spiked, manifold.sky
        self.false_alarm, self._rows = spiked.subspace.false_alarm, len(spiked.vectors)
        # Half the chance goes to all eigenvectors together, and half to each on its own.
        chance = self.false_alarm / min(2, self._rows)
        self.limit = search_limit(sky, self._rows, chance)
        """The gain that one more source needs."""
        self.head_start = self.limit - search_limit(sky, 1, chance / self._rows)
        """How much less it needs from one eigenvector alone."""
        self.angles = min(2, sky.dimensions) - sky.fixed_elevation
        self.noise = 1 / spiked.fit_weights
        self._tolerance = manifold.array.tolerance**2
        # Coupling and warping are smooth, so an error can lie in a few beams and not in all.
        beams = min(manifold.nodes, search_limit(sky, 1, self.false_alarm))
        self._allowed: dict[tuple[int, float | None], np.ndarray] = {}
        self.variances = self.noise.copy()
        self.variances[: spiked.pairs] += self._tolerance / beams

    def freedom(self, count: int) -> float:
        """The complex dimensions that `count` sources leave in an eigenvector."""
        sharing = max(min(count, 1), count - self._spiked.pairs + 1)
        return self._manifold.nodes - count - sharing * self.angles / 2

    def allowed(self, count: int, tolerance: float | None = None) -> np.ndarray:
        """The most that a right model of `count` sources leaves of each eigenvector."""
        if (known := self._allowed.get((count, tolerance))) is None:
            error = (self._tolerance if tolerance is None else tolerance) / self._manifold.nodes
            known = chance_limit(max(self.freedom(count), 0.5), DOUBT) * (self.noise + error)
            self._allowed[count, tolerance] = known
        return known

    def explains(self, fit: SubspaceFit) -> bool:
        within = (fit.leftovers <= self.allowed(len(fit.points))).all()
        return bool(within) and not self.is_fragile(fit)

    def is_crowded(self, count: int) -> bool:
        """Whether so many waves, at two dimensions each, take up half of what the nodes give."""
        return 4 * count > self._manifold.nodes

    def is_poor(self, fit: SubspaceFit) -> bool:
        """Whether some source leaves too much of the eigenvector that holds most of its power."""
        own = (fit.own_shares * self._spiked.snrs).argmax(axis=1)
        return bool((fit.leftovers > self.allowed(len(fit.points)))[own].any())

    def is_fragile(self, fit: SubspaceFit) -> bool:
        """Whether its waves mostly cancel, and so magnify an error that the data evidently have."""
        count = len(fit.points)
        sure = count <= self._spiked.rank and not self.is_crowded(count)
        if sure or count < 2 or fit.weighted_subspace.moving:
            return False
        snrs = self._spiked.snrs
        cancels = (abs(fit.amplitudes[0]) ** 2).sum(axis=0) @ snrs > _CANCELLING * snrs.sum()
        return bool(cancels and (fit.leftovers > self.allowed(len(fit.points), 0.0)).any())

    def phases_explain(self, count: int) -> bool:
        """Whether wrong channel phases are a simpler account than `count` coherent waves."""
        freedom = (self._manifold.nodes - 1) / 2
        if count <= max(1, self._spiked.rank) or self.freedom(count) > freedom:
            return False
        left = 1 - (abs(self._spiked.vectors[0]) @ self._manifold.element_gains) ** 2
        variance = self.noise[0] + self._tolerance / self._manifold.nodes
        return bool(left < chance_limit(freedom, DOUBT) * variance)

    def misfits(self, fit: SubspaceFit) -> bool:
        """Whether the strongest source, or a strong signal with none, is beyond the model."""
        allowed = self.allowed(len(fit.points), MISFIT**2 * self._tolerance)
        spiked = self._spiked
        beyond = (fit.leftovers - allowed) * spiked.snrs
        if not spiked.noise_known:
            return False
        if self.freedom(len(fit.points)) <= 0:
            return True  # So many sources would fit anything.
        if len(fit.points):
            wrong = beyond[(fit.own_shares * spiked.snrs).sum(axis=0).argmax()] > 0
        else:
            wrong = spiked.proven
        return bool(wrong or beyond @ spiked.lasting > STRONG)

    def observed_variances(self, fit: SubspaceFit) -> np.ndarray:
        return np.maximum(self.variances, fit.leftovers / max(self.freedom(len(fit.points)), 0.5))

    def term_limit(self, parameters: float) -> float:
        """The gain that a term with so many real `parameters` needs, where there is no search."""
        return chance_limit(parameters / 2, self.false_alarm)

    def gain(
        self,
        before: np.ndarray,
        fit: SubspaceFit,
        point: np.ndarray | None = None,
        leap: bool = False,
    ) -> float:
        """What `fit` gains on a model that left `before`, by a source at `point` or a term.

        A `leap` adds several sources at once.
        """
        gains, explained = self._gains(before, fit, leap)
        if point is None:
            return float(gains.sum())
        own = before - fit.leftovers
        surroundings = 0.0 if explained else self._leftover_round(fit, point, own)
        return float(self._as_peak(gains, own, fit, surroundings, self._clutter_round(point)))

    def own_gains(self, fit: SubspaceFit) -> np.ndarray:
        """What each source gains, with the others held where they are.

        Where that is far over the limit, a lower bound stands for it.
        """
        count, spiked, owns = len(fit.points), self._spiked, fit.own_shares
        background, clear = spiked.subspace.background, self.limit - math.log(self.false_alarm)
        plain = background is None and spiked.lasting.all()
        if plain and count <= spiked.rank and (fit.leftovers <= self.allowed(count)).all():
            gains = owns / self.variances  # As `gain`, but at once.
            if (totals := gains.sum(axis=1)).min(initial=np.inf) > self.limit:
                return totals
        gains, explained = self._gains(fit.leftovers + owns, fit, leap=False)
        surroundings = np.zeros((count, 1))
        if not (explained or fit.weighted_subspace.moving):  # At worst, all is in one beam.
            weights = np.maximum(owns, 1e-30) ** 0.5
            surroundings[:, 0] = np.minimum(weights @ fit.leftovers / (weights**3).sum(axis=1), 1)
        clutter = background.most_clutter(self._manifold.sky, self.false_alarm) if background else 0
        totals = self._as_peak(gains, owns, fit, surroundings, clutter)
        for source in np.flatnonzero(totals < clear):
            totals[source] = self.gain(fit.leftovers + owns[source], fit, fit.points[source])
        return totals

    def _gains(self, before: np.ndarray, fit: SubspaceFit, leap: bool) -> tuple[np.ndarray, bool]:
        """Each vector's part of the gain, and whether `fit` explains them all."""
        after, count, spiked = fit.leftovers, len(fit.points), self._spiked
        freedom, variances = max(self.freedom(count), 0.5), self.variances
        within = after <= self.allowed(count)
        explained = bool(within.all())
        if not explained and count <= spiked.rank and spiked.proven:
            # Each source has an eigenvalue to show for it, so the array is just worse than
            # stated, by as much as the strongest shows.
            error = max(after[0] / freedom - self.noise[0], 0.0)
            variances = np.maximum(variances, self.noise + error)
            within |= after <= self.allowed(count, error * self._manifold.nodes)
        gains = (before - after) / variances
        estimated = freedom * np.log(np.maximum(before, 1e-30) / np.maximum(after, 1e-30))
        # With waves enough, anything is within the tolerance: only one echo is taken on trust.
        trusted = within & spiked.lasting & (count <= spiked.rank + 1) & (explained or not leap)
        doubtful = ~trusted & (abs(estimated) < abs(gains))
        gains = np.where(doubtful, estimated, gains)
        if spiked.pairs < self._rows:
            beams = np.s_[..., spiked.pairs :]
            gains[beams] = _beam_gains(gains[beams], spiked.snrs[beams])
        return gains, explained

    def _as_peak(
        self,
        gains: np.ndarray,
        own: np.ndarray,
        fit: SubspaceFit,
        surroundings: np.ndarray | float,
        clutter: float,
    ) -> np.ndarray:
        """A source is a peak, and earns only what it has over its surroundings and the clutter."""
        gains = gains * (1 - surroundings) ** 2
        if clutter:
            power = np.maximum(own @ (self._spiked.levels - 1), clutter)[..., None]
            gains *= (1 - clutter / power) ** 2 / (1 + clutter)
        alone = gains.max(axis=-1) + self.head_start
        if len(fit.points) == 1 and self._spiked.proven:  # Only its direction is in doubt.
            lead = self.limit - search_limit(self._manifold.sky, 1, DOUBT)
            alone = np.maximum(alone, gains[..., 0] + lead)
        return np.maximum(gains.sum(axis=-1), alone + np.minimum(gains.min(axis=-1), 0))

    def _leftover_round(self, fit: SubspaceFit, point: np.ndarray, own: np.ndarray) -> float:
        """The most that is left in a beam near `point`, as a share of the source's `own` there."""
        sky, weights = self._manifold.sky, np.maximum(own, 0) ** 0.5
        if fit.weighted_subspace.moving or not (has_surroundings(sky) and weights.any()):
            return 0.0
        around = ring_round(sky, point[: sky.dimensions])
        ring = np.tile(point, (len(around), 1))
        ring[:, : sky.dimensions] = around
        left = abs(fit.manifold.steering(ring).conj() @ fit.residuals[0].T) ** 2
        # Whatever is left over at random has a highest beam too.
        left -= chance_limit(1, 1 / len(ring) ** 2) * fit.leftovers / self._manifold.nodes
        return float(np.clip((left @ weights).max() / (own @ weights), 0, 1))

    def _clutter_round(self, point: np.ndarray) -> float:
        """By how much the noise round `point` is over the floor, as a ratio."""
        if (background := self._spiked.subspace.background) is None:
            return 0.0
        direction = point[: self._manifold.sky.dimensions]
        return background.clutter(self._manifold.array, direction, self.false_alarm)


def _beam_gains(gains: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    """The gains of faint beams, as those of eigenvectors that noise would give as seldom.

    A beam's power is one real number, where an eigenvector's part in a wave is a complex one.
    """
    exact = gains * (snrs - np.log1p(snrs)) * (1 + snrs) / snrs**2
    return exact + np.log1p(np.pi * np.maximum(exact, 0)) / 2
