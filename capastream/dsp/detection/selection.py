"""Stepwise model selection for one signal. This is the only stage that declares a source."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from capastream.dsp.detection import cfar
from capastream.dsp.detection.candidates import focused, starting_points
from capastream.dsp.detection.glrt import LikelihoodRatioTest
from capastream.dsp.doa.algebra import degrees_of_freedom
from capastream.dsp.doa.cells import MEAN, SIGNAL, Cells
from capastream.dsp.doa.leakage import are_boresight
from capastream.dsp.doa.wsf import PRIOR_FREEDOM, Budget, Fit, Problem
from capastream.dsp.manifold.near_field import Wavefronts
from capastream.dsp.noise.floor import STRONG

# A source may pass only once others are in the model too, so this many more are tried.
_LOOKAHEAD = 8
# A beamformer's peak is usable if its wave explains this share of the strongest eigenvectors.
_USABLE = 0.5


@dataclass(frozen=True)
class Selection:
    fit: Fit
    test: LikelihoodRatioTest
    margins: np.ndarray
    """By how much each source's log-likelihood ratio exceeds its threshold."""
    clutter: np.ndarray
    """The clutter's power round each source, over the noise."""
    in_clutter: bool = False
    """Whether the search ended because what is left is clutter."""
    misfit: bool = False
    scatter: np.ndarray | None = None
    """Of a lone source's direction, between bins that disagree."""
    spent_in_vain: int = 0
    """The evaluations of a search that added no source."""
    aliases: list[np.ndarray] | None = None
    """Each source's, behind a combiner, where they are found by fitting."""
    undetermined: list[int] = field(default_factory=list)
    """The sources that have too many of those to list."""


class Search:
    """Backward elimination from the starting model, forward selection, and elimination again."""

    def __init__(
        self, cells: Cells, false_alarm: float, wanted: int | None, most: int, budget: Budget
    ) -> None:
        manifold = cells.manifold
        self._cells, self._wanted, self._budget = cells, wanted or 0, budget
        self._problem = Problem(cells, manifold.array.tolerance**2 / manifold.channels, budget)
        self.test = LikelihoodRatioTest(cells, false_alarm)
        self._rank = cells.rank
        self._usable_margin = np.array([-math.log(false_alarm)])
        self._spent_in_vain = 0
        self._limit, self._most, self._in_clutter = most, max(most, self._rank), False
        if cells.is_narrow or cells.are_looks:
            self._most = min(self._most, manifold.channels - 1)
            # A vector that is mostly noise is not taken apart.
            if cells.powers.max() < 1 and cells.is_narrow:
                self._most = min(self._most, max(int(np.count_nonzero(cells.kinds)), self._wanted))
            # A model that leaves no degree of freedom fits anything.
            while self._most > max(self._wanted, 1) and self._freedom(self._most) <= 0:
                self._most -= 1

    def run(self, paths: np.ndarray, wavefronts: Wavefronts | None, grow: bool = True) -> Selection:
        """From sources on these `paths`, whose last coordinate is a curvature with `wavefronts`."""
        problem = self._problem
        if wavefronts is not problem.cells.manifold.wavefronts:
            problem = problem.on(problem.cells.manifold.with_wavefronts(wavefronts))
        # A tenth of the deviation of a residual's χ² statistic decides no test.
        slack = math.sqrt(self._cells.manifold.channels) / 10
        fit, margins, clutter = self._pruned(Fit(problem, paths).refined(slack))
        count, spent = fit.count, self._budget.spent
        if not grow:
            self._in_clutter = cfar.may_hold_clutter(self._cells)
        elif (grown := self._without_idle_curvature(self._grown(fit))) is not fit:
            fit, margins, clutter = self._pruned(grown)
        self._spent_in_vain = (self._budget.spent - spent) * (fit.count <= count)
        if not fit.count and self._cells.powers.max() > STRONG:
            peak = min(map(fit.plus, starting_points(fit, self.test)), key=_power_left).refined()
            if self._is_usable(peak):
                fit, margins, clutter = peak, self._usable_margin, np.zeros(1)
        while fit.count < min(self._wanted, self._most):
            fit = fit.plus(starting_points(fit, self.test)[0]).refined()
            margins, clutter = np.append(margins, 0.0), np.append(clutter, 0.0)
        return self._concluded(fit, margins, clutter)

    def of_peaks(self, points: np.ndarray) -> Selection:
        """A plain method's peaks, put to the same test where they are."""
        fit = Fit(self._problem, points[None, :, None])
        margins, clutter = np.zeros((2, len(points)))
        passed = np.arange(len(points))
        while len(passed):
            part = fit if len(passed) == fit.count else Fit(self._problem, fit.paths[:, passed])
            margins[passed], clutter[passed], weakest = self._tested(part, part.residuals_without)
            if weakest is None:
                break
            passed = np.delete(passed, weakest)
        if fit.count and not len(passed) and self._is_usable(Fit(self._problem, fit.paths[:, :1])):
            passed, margins[:1] = np.arange(1), self._usable_margin
        if not self._wanted and len(passed) < fit.count:
            fit = Fit(self._problem, fit.paths[:, passed])
            margins, clutter = margins[passed], clutter[passed]
        return self._concluded(fit, margins, clutter)

    def _concluded(self, fit: Fit, margins: np.ndarray, clutter: np.ndarray) -> Selection:
        cells = self._cells
        unchecked = cells.is_narrow and self._freedom(fit.count) <= 0 and self._rank > 1
        scatter = self.test.scatter(fit)
        misfit = unchecked or scatter is not None or self.test.misfits(fit, self._in_clutter)
        outcome = self._in_clutter, misfit, scatter, self._spent_in_vain
        return Selection(fit, self.test, margins, clutter, *outcome)

    def _freedom(self, count: int) -> float:
        cells = self._cells
        channels = cells.manifold.channels
        return float(degrees_of_freedom(channels, count, self._rank, cells.angle_cost))

    def _tested(self, fit: Fit, before: np.ndarray) -> tuple[np.ndarray, np.ndarray, int | None]:
        """Each source's margin and clutter level, and the weakest of those that fail."""
        cells, test, clutter = self._cells, self.test, np.zeros(fit.count)
        if cfar.may_hold_clutter(cells) and (cells.beams or not test.explains(fit)[0]):
            levels = [cfar.clutter_level(fit, source) for source in range(fit.count)]
            clutter, factors = np.array([(each[0], cfar.normalisation(*each)) for each in levels]).T
            ratios = test.log_ratios(before, fit, clutter=clutter) * factors[:, None, None]
        else:
            ratios = test.log_ratios(before, fit)
        if len(cells.bins) > 1 and fit.count > 1 and not cells.are_looks:
            ratios *= np.where(ratios > 0, cfar.cell_factors(fit, before), 1)
        margins = test.margins(ratios)
        if MEAN in cells.kinds_present and margins.min(initial=1) <= 0:
            # A common DC offset is a term: its direction is known, and needs no search.
            as_offset = (ratios * (cells.kinds == MEAN)).sum(axis=(1, 2)) - test.term_threshold(2)
            boresight = are_boresight(fit.steering[0], cells.manifold)
            margins = np.where(boresight, np.maximum(margins, as_offset), margins)
        if min(margins.tolist(), default=1) > 0:
            return margins, clutter, None
        strengths = ((before - fit.residuals) * cells.powers).sum(axis=(1, 2))
        return margins, clutter, int(np.where(margins > 0, np.inf, strengths).argmin())

    def _is_usable(self, peak: Fit) -> bool:
        """Whether one wave explains most of a strong eigenvector, which is not one of clutter."""
        cells, powers = self._cells, self._cells.powers.sum(axis=0)
        strong = (cells.kinds[:, 0] == SIGNAL) & (cells.powers[:, 0] > STRONG)
        if not strong.any() or peak.residuals[strong, 0].mean() > 1 - _USABLE:
            return False
        # A wide source looks like clutter to the CFAR stage, but has a dominant eigenvalue.
        if not cfar.may_hold_clutter(cells) or powers[1:2].sum() < _USABLE * powers[0]:
            return True
        return cfar.normalisation(*cfar.clutter_level(peak, 0)) > 0

    def _pruned(self, fit: Fit) -> tuple[Fit, np.ndarray, np.ndarray]:
        """Without the sources that fail the test; and the margins and clutter of the rest."""
        while fit.count:
            before, fewer = fit.residuals_without, dict[int, Fit]()
            for source in self._replaceable(fit):
                if not self._budget.is_spent:
                    fewer[source] = fit.minus(source).refined()
                    before = before.copy()
                    before[source] = fewer[source].residuals
            margins, clutter, weakest = self._tested(fit, before)
            if weakest is None:
                return fit, margins, clutter
            fit = fewer.get(weakest) or fit.minus(weakest).refined()
        return fit, np.empty(0), np.empty(0)

    def _replaceable(self, fit: Fit) -> list[int]:
        """The sources whose part a stronger neighbour might take, once it is free to move."""
        ranks = self._cells.ranks
        if fit.count < 2 or not fit.neighbours.any():
            return []
        if len(ranks) == 1 and fit.count <= ranks[0] and self.test.explains(fit)[0]:
            return []
        strengths = (abs(fit.amplitudes) ** 2 * self._cells.powers[:, None]).sum(axis=(0, 2))
        order = np.argsort(strengths, kind="stable")
        return list(order[np.triu(fit.neighbours[np.ix_(order, order)]).any(axis=1)].tolist())

    def _grown(self, fit: Fit) -> Fit:
        cells, test, trial, may_curve = self._cells, self.test, fit, True
        while trial.count < min(self._most, fit.count + _LOOKAHEAD) and test.can_grow(trial)[0]:
            if self._budget.is_spent:
                break
            if may_curve and trial is fit and (curved := self._curved(fit)) is not None:
                fit = trial = curved
                may_curve = False
                continue
            if (richer := self._with_source(trial)) is None:
                break
            before = richer.residuals_without.copy()
            before[-1] = trial.residuals
            margins, clutter, weakest = self._tested(richer, before)
            trial = richer
            if (
                cells.is_narrow
                and 2 * trial.count > cells.manifold.channels
                and not test.explains(trial)[0]
            ):
                continue  # So many waves fit most of anything, and count only if they fit all.
            # A source that fails may still be the better of two, and is then kept in exchange.
            if margins[-1] > 0 or (weakest is not None and weakest < fit.count):
                fit = trial
            elif clutter[-1] > 1 and self._rank > self._limit:  # No model could explain it all.
                self._in_clutter = True
                break
            elif trial.count >= self._rank and not self._stands_out(before[-1], trial):
                break
        return fit

    def _stands_out(self, before: np.ndarray, fit: Fit) -> bool:
        """Whether the last source gains more than the highest peak of noise usually does."""
        ratios = self.test.log_ratios(before[None], fit, tolerant=False)
        return bool(self.test.margins(ratios, false_alarm=0.5)[0] > 0)

    def _with_source(self, fit: Fit) -> Fit | None:
        """From the best start that is not in clutter, unless it could not pass."""
        cells, test = self._cells, self.test
        # Coherent waves on a few nodes have false optima, so each start is followed to its own.
        coherent = cells.is_narrow and fit.count >= self._rank > 0
        trials: Iterable[Fit] = map(fit.plus, starting_points(fit, test))
        if coherent or not cells.is_narrow or 2 * self._rank > cells.manifold.channels:
            trials = sorted(trials, key=_cost)  # MUSIC's own order is no guide.
        if cfar.may_hold_clutter(cells):
            trials = (each for each in trials if cfar.normalisation(*cfar.clutter_level(each, -1)))
        best = next(trials := iter(trials), None)
        self._in_clutter = best is None
        if best is None or (test.explains(fit)[0] and not self._stands_out(fit.residuals, best)):
            return None
        follows_all = coherent or cells.manifold.array.combiner is not None
        return min((each.refined() for each in (best, *(trials if follows_all else ()))), key=_cost)

    def _curved(self, fit: Fit) -> Fit | None:
        """`fit` with spherical waves, if those explain most of what its own vectors have left."""
        cells, test = fit.cells, self.test
        if not fit.count or cells.manifold.wavefronts is not None:
            return None
        owned = (fit.residuals_without - fit.residuals) * cells.powers
        places = [np.unravel_index(each.argmax(), each.shape) for each in owned]
        excess = test.excess(fit)[0]
        poor = any(excess[place] > 0 for place in places)
        # With few dimensions left, curvature would pass for any error of phase.
        if not poor or fit.freedoms.min() - fit.count / 2 < PRIOR_FREEDOM:
            return None
        manifold = cells.manifold.with_wavefronts(Wavefronts(cells.manifold.array, reported=False))
        paths = np.pad(fit.paths, [(0, 0), (0, 0), (0, 0), (0, 1)])
        for source, (cell, _) in enumerate(places):
            # A source's own wavefront is its plane wave projected onto the signal subspace.
            parts = np.vecdot(cells.vectors, fit.steering[:, source, None])
            rows = (parts[:, None] @ cells.vectors)[:, 0]
            start = focused(manifold, cells, rows, int(cell), fit.positions[cell, source])
            paths[0, source, 0] += start - np.append(fit.positions[cell, source], 0)
        curved = Fit(fit.problem.on(manifold), paths).refined()
        halved = sum(2 * curved.residuals[at] - fit.residuals[at] for at in places) < 0
        return curved if halved and self._curvature_passes(fit, curved) else None

    def _without_idle_curvature(self, fit: Fit) -> Fit:
        manifold = fit.cells.manifold
        if manifold.wavefronts is None or manifold.wavefronts.reported:
            return fit
        plane = Fit(self._problem, fit.paths[..., :-1].copy()).refined()
        return fit if self._curvature_passes(plane, fit) else plane

    def _curvature_passes(self, plane: Fit, curved: Fit) -> bool:
        ratio = self.test.log_ratios(plane.residuals[None], curved).sum()
        return bool(curved.count and ratio > self.test.term_threshold(curved.count))


def _power_left(fit: Fit) -> float:
    return float(np.vdot(fit.residuals, fit.cells.powers))


def _cost(fit: Fit) -> float:
    return fit.cost
