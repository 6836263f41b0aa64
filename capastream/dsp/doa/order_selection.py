"""Searches for the simplest model that explains a window. `SourceTest` makes every choice.

The constants here say only where to look, and for how long.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import search_limit
from capastream.dsp.doa.manoeuvre import (
    NEAR_BEAMWIDTHS,
    are_near,
    are_simultaneous,
    manoeuvre_gain,
    may_blur,
    overlaps,
)
from capastream.dsp.doa.residual_scan import residual_peaks
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit, WeightedSubspace
from capastream.dsp.manifold.near_field import NearFieldManifold
from capastream.dsp.manifold.steering import Manifold

# A peak of MUSIC is a start if most of its steering vector lies in the subspace.
_START_HEIGHT = 0.5
# Peaks with this much of their beams in common may be one mover; growth splits a true pair.
_SAME_BEAM = 0.5
# A peak that is this near a prediction lies within its main lobe, on the same slope.
_SAME_PEAK_BEAMWIDTHS = 0.4
# With so few nodes, sources not yet found hide the next, and broad beams make false optima.
_FEW_NODES = 16
_LOOKAHEAD, _ECHO_STARTS = 3, 3
# With more, the search goes on while each step shows more than chance usually does.
_LONG_LOOKAHEAD = 8
# A scan is blind to how the other sources would shift, and can show only part of a gain.
_SCAN_LOSS = 1.5
# Any less, and a strong eigenvector's error would drag a weak source aside.
_LEAST_TILT = 0.1
# With fewer dimensions left, curvature would pass for any error of phase.
_SPARE_FOR_CURVATURE = 3
# Unasked, it is too slow to try on a crowd, or while most eigenvectors still have no source.
_MOST_CURVED, _PAIRS_PER_MOVER = 4, 3
# A cost that is no lower than this is the same optimum.
_BETTER = 0.99


class Courses(NamedTuple):
    points: np.ndarray
    rates: np.ndarray
    """In each window's length."""


@dataclass(frozen=True)
class Selection:
    spiked: SpikedModel
    test: SourceTest
    fit: SubspaceFit
    significant: int
    """How many of the fit's sources pass the test; those come first."""


class OrderSelection:
    """The search of one window. With `near_field`, every source has a curvature.

    The `expected` points and rates, if any, are those that the last window predicts.
    """

    def __init__(
        self,
        manifold: Manifold,
        spiked: SpikedModel,
        near_field: bool = False,
        expected: Courses | None = None,
    ) -> None:
        self._expected = expected
        self._far, self._spiked, self._near_field = manifold, spiked, near_field
        self.test = SourceTest(manifold, spiked)
        self._few = manifold.nodes <= _FEW_NODES
        self._most = min(max(spiked.subspace.max_sources, spiked.rank), manifold.nodes - 1)
        # A model that leaves no freedom fits anything, so only a given count can ask for one.
        while self._most > (spiked.subspace.sources or 1) and self.test.freedom(self._most) <= 0:
            self._most -= 1

    def run(self) -> Selection:
        fit = self._started(self._data(self._far, moving=not self._spiked.stationary))
        if (curved := self._curved(fit)) is not fit:
            fit = self._pruned(curved)
        fit = self._without_idle_terms(self._grown(fit))
        given, significant = self._spiked.subspace.sources, len(fit.points)
        if given and significant > given and not self.test.explains(fit):
            strongest = np.argsort(-fit.own_shares @ self._spiked.levels)[:given]
            fit, significant = self._refitted(fit.weighted_subspace, fit.points[strongest]), given
        while len(fit.points) < min(given or 0, self._far.nodes - 1):
            fit = self._with_source(fit, self._residual_peaks(fit)[0])
        return Selection(self._spiked, self.test, self._reinitialised(fit), significant)

    def _data(self, manifold: Manifold, moving: bool) -> WeightedSubspace:
        spiked = self._spiked
        if moving:
            return spiked.moving(manifold)
        # Weak eigenvectors that are not yet explained must not drag a strong source aside.
        tilt = np.maximum(np.sqrt(spiked.snrs / spiked.snrs.max()), _LEAST_TILT)
        return spiked.still(manifold, self.test.variances / tilt)

    def _refitted(self, data: WeightedSubspace, points: np.ndarray) -> SubspaceFit:
        return SubspaceFit(data, data.manifold.confine(points), 0 * points).refined()

    def _started(self, data: WeightedSubspace) -> SubspaceFit:
        """From the peaks of MUSIC, which usually leave nothing more to do."""
        rank, manifold = self._spiked.rank, self._far
        points, heights = manifold.grid.peaks(manifold.beam_power(data.vectors[:rank]), 2 * rank)
        points = points[heights > _START_HEIGHT]
        if data.moving:
            crowded = overlaps(manifold, points, points) > _SAME_BEAM
            points = points[~np.tril(crowded, -1).any(axis=1)]
        points = points[: min(rank, self._most)]
        if data.moving and self._is_expected(points):
            assert self._expected is not None
            fit = SubspaceFit(data, *self._expected).refined()
        else:
            fit = self._refitted(data, points)
        if self.test.is_crowded(len(fit.points)) and not self.test.explains(fit):
            # So many waves would share the strongest one's error between them.
            return self._refitted(data, points[:0])
        return self._pruned(fit)

    def _is_expected(self, peaks: np.ndarray) -> bool:
        """Whether each has a prediction to itself, which leads to the same optimum, but sooner."""
        if self._expected is None or self._expected.points.shape != peaks.shape:
            return False
        near = self._far.separations(self._expected.points[:, None], peaks) < _SAME_PEAK_BEAMWIDTHS
        return bool((near.sum(axis=0) == 1).all() and near.any(axis=1).all())

    def _supports(self, simple: SubspaceFit, rich: SubspaceFit, point: np.ndarray) -> bool:
        """Whether the sources that `rich` has beyond `simple`, the last at `point`, are there."""
        added = len(rich.points) - len(simple.points)
        gain = self.test.gain(simple.leftovers, rich, point, leap=added > 1)
        if gain <= added * self.test.limit or self.test.is_fragile(rich):
            return False
        return not rich.weighted_subspace.moving or (
            simple.cost - rich.cost > self.test.limit + manoeuvre_gain(simple, self._spiked, point)
        )

    def _grown(self, fit: SubspaceFit) -> SubspaceFit:
        """Forward selection."""
        found, trial = len(fit.points), fit
        while len(trial.points) - len(fit.points) <= (_LOOKAHEAD if self._few else _LONG_LOOKAHEAD):
            if (starts := self._promising(trial)) is None:
                break
            trial = self._with_source(trial, starts)
            if self._supports(fit, trial, trial.points[-1]):
                # A near source's blur must not be filled with more sources.
                fit = trial = trial if len(fit.points) else self._curved(trial)
        return self._pruned(fit) if len(fit.points) > max(found, 1) else fit

    def _promising(self, fit: SubspaceFit) -> np.ndarray | None:
        """Where to start one more source, unless none could pass."""
        test, count = self.test, len(fit.points) + 1
        if count > self._most or (count > self._spiked.rank and test.freedom(count) < 1):
            return None
        most = (fit.leftovers / test.variances).sum() + test.head_start
        if most < test.limit or test.phases_explain(count):
            return None
        points, height = self._residual_peaks(fit)
        if fit.weighted_subspace.moving or test.explains(fit):
            # Noise gives every beam one unit for each vector, and none of that is lost.
            noise = len(fit.leftovers) * fit.weighted_subspace.moving
            spare = noise + _SCAN_LOSS * (height - noise) - test.limit
            passes = spare > 0 and spare > manoeuvre_gain(fit, self._spiked, points[0])
            return points if passes else None
        usual = search_limit(fit.manifold.sky, len(fit.leftovers), chance=0.5)
        return points if self._few or height > usual else None

    def _pruned(self, fit: SubspaceFit) -> SubspaceFit:
        """Backward elimination."""
        while (fewer := self._without_weakest(fit)) is not None:
            fit = fewer
        return fit

    def _without_weakest(self, fit: SubspaceFit) -> SubspaceFit | None:
        count, test = len(fit.points), self.test
        if count and (gains := test.own_gains(fit)).min() <= test.limit:
            return fit.minus(int(gains.argmin())).refined()
        moving = fit.weighted_subspace.moving
        if count < 2 or (not moving and count <= self._spiked.rank and test.explains(fit)):
            return None
        # A neighbour may be able to take a source's place, once it is free to move.
        near = are_near(fit.manifold, fit.points, fit.points)
        if np.count_nonzero(near) == count:
            return None
        if are_simultaneous(fit, self._spiked, test.limit):
            near &= may_blur(fit)
        weakest_first = np.argsort(fit.own_shares @ self._spiked.levels).tolist()
        for place, source in enumerate(weakest_first):
            if near[source, weakest_first[place + 1 :]].any():
                fewer = fit.minus(source).refined()
                if not self._supports(fewer, fit, fit.points[source]):
                    return fewer
        return None

    def _curved(self, fit: SubspaceFit) -> SubspaceFit:
        """`fit` with spherical waves, if they were asked for or explain what plane ones leave."""
        count, test = len(fit.points), self.test
        if fit.manifold is not self._far:
            return fit
        if not self._near_field:
            spare = test.freedom(count) - count / 2 >= _SPARE_FOR_CURVATURE
            few = self._spiked.rank / _PAIRS_PER_MOVER <= count <= _MOST_CURVED
            if not (spare and few and test.is_poor(fit)):
                return fit
        near = NearFieldManifold(self._far, self._near_field)
        waves = self._far.steering(fit.points)
        starts = np.empty((count, len(near.beamwidths)))
        for source, wave in enumerate(waves):
            # Its own wavefront is what the eigenvectors make of its plane wave.
            parts = self._spiked.vectors.conj() @ wave
            starts[source] = near.focus((parts @ self._spiked.vectors)[None], fit.points[source])
        curved = self._refitted(self._data(near, fit.weighted_subspace.moving), starts)
        if self._near_field:
            return curved
        # A missing source also looks a little like curvature, but leaves most of its power.
        mostly = 2 * curved.leftovers @ self._spiked.snrs < fit.leftovers @ self._spiked.snrs
        passes = test.gain(fit.leftovers, curved) > test.term_limit(count)
        return curved if passes and (mostly or not fit.weighted_subspace.moving) else fit

    def _without_idle_terms(self, fit: SubspaceFit) -> SubspaceFit:
        """Curvature and motion must still pass once all sources are in."""
        (count, dimensions), test = fit.points.shape, self.test
        moving = fit.weighted_subspace.moving
        if count and fit.manifold is not self._far and not self._near_field:
            plane = self._refitted(self._data(self._far, moving), fit.points[:, :-1])
            if test.gain(plane.leftovers, fit) <= test.term_limit(count):
                fit = plane
        if moving and (count >= self._spiked.rank or not count or test.is_poor(fit)):
            still = self._refitted(self._data(fit.manifold, moving=False), fit.points)
            if not count or test.gain(still.leftovers, fit) <= test.term_limit(count * dimensions):
                return self._grown(self._pruned(still))
        return fit

    def _reinitialised(self, fit: SubspaceFit) -> SubspaceFit:
        """Try placing each source afresh, which gets a fit out of a false optimum."""
        count = len(fit.points)
        for source in range(count if count > 1 and self._few else 0):
            exact = (fit.leftovers <= self.test.allowed(count, 0.0)).all()
            if exact or (count <= self._spiked.rank and self.test.explains(fit)):
                break
            others = fit.minus(source).refined()
            trial = self._with_source(others, self._residual_peaks(others)[0])
            if trial.cost < _BETTER * fit.cost:
                order = np.insert(np.arange(count - 1), source, -1)
                fit = SubspaceFit(trial.weighted_subspace, trial.points[order], trial.rates[order])
        return fit

    def _residual_peaks(self, fit: SubspaceFit) -> tuple[np.ndarray, float]:
        is_echo = self._few and len(fit.points) >= self._spiked.rank
        return residual_peaks(fit, self._spiked, self.test, _ECHO_STARTS if is_echo else 1)

    def _with_source(self, fit: SubspaceFit, starts: np.ndarray) -> SubspaceFit:
        trials = [fit.plus(point).refined() for point in starts]
        distances = fit.manifold.separations(fit.points, starts[0])
        if fit.weighted_subspace.moving and distances.min(initial=np.inf) < NEAR_BEAMWIDTHS:
            # Two sources that cross look like two side by side, so start from a crossing too.
            nearest = int(distances.argmin())
            parting = (starts[0] - fit.points[nearest]) / 2
            points = np.vstack([fit.points, fit.points[nearest]])
            rates = np.vstack([fit.rates, fit.rates[nearest] + parting])
            rates[nearest] -= parting
            trials.append(SubspaceFit(fit.weighted_subspace, points, rates).refined())
        if len(trials) > 1 and not fit.weighted_subspace.moving:
            # A cost would count an eigenvector of no use as much as one that is nearly explained.
            floor = self.test.allowed(len(fit.points) + 1, 0.0)
            weights = self._spiked.snrs / self._spiked.snrs.max()
            return min(trials, key=lambda trial: np.sqrt(weights) @ np.log(trial.leftovers + floor))
        return min(trials, key=lambda trial: trial.cost)
