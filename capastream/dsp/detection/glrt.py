"""The generalised likelihood ratio test for a source or a term, and the goodness-of-fit test.

A richer model lowers a vector's residual from r₀ to r₁. An array error of rms size ε on the other
sources' waves can account for an amplitude of ε√(1 − r₀), so only

    e = (√(r₀ − r₁) − ε√(1 − r₀))₊²

counts. ε is the array's tolerance, or the misfit that remains if that is larger. The vector's
log-likelihood ratio is the cost of `wsf` at r₁ + e, less that at r₁. Under the null hypothesis the
sum over k vectors is gamma distributed with shape k. The best 1, 2, 4, … vectors are each tested
against their own threshold, so that those which hold nothing of a source do not dilute it.
"""

import math
from functools import lru_cache

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value, search_threshold
from capastream.dsp.doa.cells import BEAM, MEAN, SIGNAL, Cells
from capastream.dsp.doa.wsf import PRIOR_FREEDOM, Fit, Problem
from capastream.dsp.noise.floor import STRONG

MISFIT = 1.5
"""An array is called wrong only when its error is so many times its tolerance."""


class LikelihoodRatioTest:
    """Its arrays go by source or group, then by cell in the group, then by row."""

    def __init__(self, cells: Cells, false_alarm: float) -> None:
        self.cells, self.false_alarm = cells, false_alarm
        self._tolerance = cells.manifold.array.tolerance**2
        kinds, self._noise = cells.by_group(cells.kinds), cells.by_group(cells.noise)
        self._weights = cells.by_group(cells.weights)
        # Offsets and impulses have no stated error, so theirs is a plain F-test.
        self._priors = PRIOR_FREEDOM * ((kinds != MEAN) & cells.by_group(cells.lasting))
        self._faint = (
            (STRONG * cells.manifold.channels > self._weights)
            & (cells.by_group(cells.powers) < 1)
            & (kinds == SIGNAL)
        )
        self._vectors = max(1, int((kinds > 0).sum(axis=(1, 2)).max()))

    def log_ratios(
        self, before: np.ndarray, fit: Fit, tolerant: bool = True, clutter: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each vector, for `fit` against models whose residuals were `before`.

        Those lack its last sources, one each. `clutter` adds to the noise round each of them.
        """
        cells, weights, priors = self.cells, self._weights, self._priors
        after, freedoms = cells.by_group(fit.residuals), cells.by_group(fit.freedoms)[..., None]
        change = before - after
        earned = abs(change)
        if tolerant:
            # Under the noise, a residual is more likely an error of the noise model.
            misfits = (after / freedoms - self._noise) * (cells.by_group(cells.powers) > 1)
            errors = np.maximum(self._tolerance, misfits * cells.manifold.channels)
            errors = errors * (1 - np.maximum(before, after))
            if fit.count > 1:  # Waves that cancel magnify their errors, and each fits 2 dimensions.
                powers = fit.by_source(abs(fit.amplitudes) ** 2)
                others = (powers.sum(axis=0) - powers)[-len(before) :]
                errors = np.maximum(errors, 2 * fit.count * misfits * others)
            earned = _beyond_error(earned, errors)
            # A vector near the eigenvalue threshold may be noise, unless the model explains it.
            if self._faint.any():
                earned *= ~(self._faint & (self.excess(fit, MISFIT) > 0))
        if fit.count > cells.ranks.min():
            # Each source that has no eigenvalue of its own halves the prior's weight.
            coherent = np.minimum(fit.count, cells.capacities) - np.maximum(cells.ranks, 1)
            priors = priors / 2.0 ** cells.by_group(np.maximum(coherent, 0))[..., None]
        if clutter is not None:
            weights = weights / (1 + clutter[:, None, None])
        least = np.minimum(before, after)
        costs = _costs(np.array([least + earned, least]) * weights, freedoms, priors)
        ratios = costs[0] - costs[1]
        if cells.beams is not None:
            # A beam's power is one real number, where a wave's part in a vector is a complex one.
            ratios = np.where(
                cells.kinds == BEAM, (ratios + np.log1p(np.pi * ratios / 2)) / 2, ratios
            )
        return np.asarray(np.copysign(ratios, change))

    def most_to_gain(self, fit: Fit) -> np.ndarray:
        """The share of each residual that would count, if one more source explained it all."""
        residuals = self.cells.by_group(fit.residuals)
        return _beyond_error(residuals, self._tolerance * (1 - residuals))

    def can_grow(self, fit: Fit) -> np.ndarray:
        """For each group, whether one more source could possibly pass."""
        return self.margins(self.most_to_gain(fit) * self._weights) > 0

    def margins(self, ratios: np.ndarray, false_alarm: float | None = None) -> np.ndarray:
        """For each source, by how much its best vectors' log-likelihood ratio passes."""
        sky, probability = self.cells.manifold.sky, false_alarm or self.false_alarm
        lasts, thresholds = _thresholds(sky, self._vectors, probability)
        ordered = np.sort(ratios.reshape(len(ratios), self._noise[0].size), axis=1)
        sums = np.cumsum(ordered[:, ::-1], axis=1)[:, lasts]
        # What one vector gains at another's expense is no evidence.
        return np.asarray((sums - thresholds).max(axis=1) + np.minimum(ordered[:, 0], 0))

    def term_threshold(self, parameters: int) -> float:
        """For a term with so many real `parameters`, which needs no search over directions."""
        return critical_value(parameters / 2, self.false_alarm)

    def excess(self, fit: Fit, tolerances: float = 1.0) -> np.ndarray:
        """Each residual, less the most that noise and an array within its tolerance would leave."""
        limits = [critical_value(freedom, SIGNIFICANCE) for freedom in fit.freedoms.tolist()]
        error = tolerances**2 * self._tolerance / self.cells.manifold.channels
        allowed = np.array(limits)[:, None] * (self.cells.noise + error)
        return self.cells.by_group(fit.residuals - allowed)

    def explains(self, fit: Fit) -> np.ndarray:
        """For each group, whether no more of its vectors fail the χ² test than chance allows."""
        failures = (self.excess(fit) > 0).sum(axis=(1, 2))
        return np.asarray(failures <= 10 * SIGNIFICANCE * self._vectors)

    def misfits(self, fit: Fit, in_clutter: bool) -> bool:
        """Whether, in most cells of one group that hold a signal, the model cannot explain it.

        That is its strongest source, or outside of clutter, any other strong signal.
        """
        cells = self.cells
        excess = self.excess(fit, MISFIT)[0]
        if fit.count and excess.max() <= 0:
            return False
        powers = cells.powers * (cells.kinds == SIGNAL)
        strong = (powers * cells.lasting).max(axis=1) > STRONG
        wrong = (np.maximum(excess, 0) * powers * cells.lasting).sum(axis=1) > STRONG
        wrong &= not in_clutter
        if fit.count:
            explained = ((1 - fit.residuals) * cells.powers).argmax(axis=1)[:, None]
            own = np.take_along_axis((excess > 0) & (powers > 0), explained, axis=1)[:, 0]
            wrong |= own & (strong | cells.is_narrow & (not in_clutter))
        elif not in_clutter:
            wrong |= strong
        return bool(2 * wrong.sum() > (strong | wrong).sum())

    def scatter(self, fit: Fit) -> np.ndarray | None:
        """The covariance of one source's direction between a band's bins, if they disagree.

        Two voices that share a beam do that. This is Cochran's Q test, with the variance of
        DerSimonian and Laird, "Meta-analysis in clinical trials" (1986).
        """
        cells = fit.cells
        if cells.is_narrow or cells.times is not None or fit.count != 1:
            return None
        if len(used := np.flatnonzero(cells.ranks)) < 2:
            return None
        error = 2 * fit.problem.error  # All of it may be in the phases.
        problem = Problem(cells.of_bins(used[:, None]), error, fit.problem.budget)
        alone = Fit(problem, fit.paths.repeat(len(used), axis=0))
        steps = np.linalg.solve(alone.information, alone.scores[..., None])[..., 0]
        statistic, freedom = np.vdot(steps, alone.scores), alone.scores[1:].size
        if statistic < 2 * critical_value(freedom / 2, SIGNIFICANCE):
            return None
        return np.asarray((statistic / freedom - 1) * np.linalg.inv(alone.information.mean(axis=0)))


def _costs(scaled: np.ndarray, freedoms: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """The cost of `wsf`, for residuals over their variance."""
    excess = np.maximum((priors + scaled) / (freedoms + priors), 1)
    return np.asarray(np.minimum(scaled, freedoms) + (freedoms + priors) * np.log(excess))


def _beyond_error(change: np.ndarray, error: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.sqrt(change) - np.sqrt(np.maximum(error, 0)), 0) ** 2)


@lru_cache(maxsize=512)
def _thresholds(sky: Sky, vectors: int, false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
    """The last index and threshold of the best 1, 2, 4, … vectors, by Bonferroni's bound."""
    sizes = sorted({min(2**power, vectors) for power in range(vectors.bit_length() + 1)})
    shares = [max(1 / math.comb(vectors, size), 1e-280) / len(sizes) for size in sizes]
    thresholds = [
        search_threshold(sky, size, false_alarm * share)
        for size, share in zip(sizes, shares, strict=True)
    ]
    return np.array(sizes) - 1, np.array(thresholds)
