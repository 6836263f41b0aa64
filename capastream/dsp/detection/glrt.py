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
from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value, search_threshold
from capastream.dsp.doa.cells import BEAM, MEAN, SIGNAL, UNUSED, Cells
from capastream.dsp.doa.wsf import PRIOR_FREEDOM, Fit, Problem
from capastream.dsp.noise.floor import STRONG

MISFIT = 1.5
"""An array is called wrong only when its error is so many times its tolerance."""


class LikelihoodRatioTest:
    """Its arrays go by source or group, then by cell in the group, then by row."""

    def __init__(self, cells: Cells, false_alarm: float) -> None:
        self.cells, self.false_alarm = cells, false_alarm
        self._tolerance = cells.manifold.array.tolerance**2
        # Offsets, impulses and brief looks have no stated error, so theirs is a plain F-test.
        self._priors = PRIOR_FREEDOM * cells.lasting
        if MEAN in cells.kinds_present:
            self._priors *= cells.kinds != MEAN
        self._vectors = cells.kinds.size // cells.groups
        if UNUSED in cells.kinds_present:
            self._vectors = max(1, int(cells.by_group(cells.kinds > 0).sum(axis=(1, 2)).max()))

    def log_ratios(
        self, before: np.ndarray, fit: Fit, tolerant: bool = True, clutter: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each vector, for `fit` against models whose residuals were `before`.

        Those lack its last sources, one each. `clutter` adds to the noise round each of them.
        """
        cells, priors, channels = self.cells, self._priors, self.cells.manifold.channels
        before = np.ascontiguousarray(before)
        gains = abs(before - cells.by_group(fit.residuals))
        if tolerant:
            data = fit.residuals, fit.amplitudes, fit.freedoms, cells.noise, cells.powers
            _allow_for_error(before, *data, channels, self._tolerance, gains)
            # A vector near the eigenvalue threshold may be noise, unless the model explains it.
            if cells.powers.min() < 1:
                faint = (STRONG * channels > cells.weights) & (cells.powers < 1)
                faint = cells.by_group(faint & (cells.kinds == SIGNAL))
                gains *= ~(faint & (self.excess(fit, MISFIT) > 0))
        if fit.count > min(cells.ranks.tolist()):
            # Each source that has no eigenvalue of its own halves the prior's weight.
            coherent = np.minimum(fit.count, cells.capacities) - np.maximum(cells.ranks, 1)
            priors = priors / 2.0 ** np.maximum(coherent, 0)[:, None]
        _as_log_ratios(
            *(before, fit.residuals, fit.freedoms, cells.weights, priors),
            *(np.zeros(len(before)) if clutter is None else np.ascontiguousarray(clutter), gains),
        )
        if BEAM in cells.kinds_present:
            # A beam's power is one real number, where a wave's part in a vector is a complex one.
            halved = (abs(gains) + np.log1p(np.pi * abs(gains) / 2)) / 2
            gains = np.where(cells.kinds == BEAM, np.copysign(halved, gains), gains)
        return np.asarray(gains)

    def most_to_gain(self, fit: Fit) -> np.ndarray:
        """The share of each residual that would count, if one more source explained it all."""
        residuals = self.cells.by_group(fit.residuals)
        errors = np.sqrt(np.maximum(self._tolerance - self._tolerance * residuals, 0))
        return np.asarray(np.maximum(np.sqrt(residuals) - errors, 0) ** 2)

    def can_grow(self, fit: Fit) -> np.ndarray:
        """For each group, whether one more source could possibly pass."""
        gains = self.most_to_gain(fit) * self.cells.by_group(self.cells.weights)
        return self.margins(gains) > 0 if gains.any() else np.zeros(len(gains), bool)

    def margins(self, ratios: np.ndarray, false_alarm: float | None = None) -> np.ndarray:
        """For each source, by how much its best vectors' log-likelihood ratio passes."""
        sky, probability = self.cells.manifold.sky, false_alarm or self.false_alarm
        lasts, thresholds = _thresholds(sky, self._vectors, probability)
        ordered = ratios.reshape(len(ratios), self.cells.kinds.size // self.cells.groups).copy()
        ordered.sort()
        sums = ordered[:, ::-1].cumsum(axis=1).take(lasts, axis=1)
        # What one vector gains at another's expense is no evidence.
        return np.asarray((sums - thresholds).max(axis=1) + np.minimum(ordered[:, 0], 0))

    def term_threshold(self, parameters: int) -> float:
        """For a term with so many real `parameters`, which needs no search over directions."""
        return critical_value(parameters / 2, self.false_alarm)

    def excess(self, fit: Fit, tolerances: float = 1.0) -> np.ndarray:
        """Each residual, less the most that noise and an array within its tolerance would leave."""
        limits = [[critical_value(freedom, SIGNIFICANCE)] for freedom in fit.freedoms.tolist()]
        error = tolerances**2 * self._tolerance / self.cells.manifold.channels
        allowed = np.array(limits) * (self.cells.noise + error)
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
        lasting = cells.lasting | cells.are_looks  # A look is brief, whatever its signal is.
        strong = (powers * lasting).max(axis=1) > STRONG
        wrong = (np.maximum(excess, 0) * powers * lasting).sum(axis=1) > STRONG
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
        if cells.is_narrow or cells.are_looks or cells.times is not None or fit.count != 1:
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


@compiled(
    *("float64:3", "float64:2", "complex128:3", "float64:1"),
    *("float64:2", "float64:2", "int64", "float64", "out float64:3"),
    brief=True,
    ordered=True,
)
def _allow_for_error(
    before: np.ndarray,
    residuals: np.ndarray,
    amplitudes: np.ndarray,
    freedoms: np.ndarray,
    noise: np.ndarray,
    powers: np.ndarray,
    channels: int,
    tolerance: float,
    gains: np.ndarray,
) -> None:
    """Reduce each of the `gains` r₀ − r₁ to e."""
    (tested, cells, rows), count = before.shape, amplitudes.shape[1]
    for place in range(tested * cells):
        source, c, cell = place // cells, place % cells, place % len(residuals)
        for k in range(rows):
            # Under the noise, a residual is more likely an error of the noise model.
            misfit = (residuals[cell, k] / freedoms[cell] - noise[cell, k]) * (powers[cell, k] > 1)
            others = 0.0
            for m in range(count if count > 1 else 0):
                if m != count - tested + source:
                    others += amplitudes[cell, m, k].real ** 2 + amplitudes[cell, m, k].imag ** 2
            error = max(tolerance, misfit * channels)
            error *= 1 - max(before[source, c, k], residuals[cell, k])
            # Waves that cancel magnify their errors, and each fits two dimensions.
            error = max(max(error, 2 * count * misfit * others), 0.0)
            gains[source, c, k] = max(math.sqrt(gains[source, c, k]) - math.sqrt(error), 0.0) ** 2


@compiled(
    *("float64:3", "float64:2", "float64:1", "float64:2", "float64:2", "float64:1"),
    "out float64:3",
    brief=True,
    ordered=True,
)
def _as_log_ratios(
    before: np.ndarray,
    residuals: np.ndarray,
    freedoms: np.ndarray,
    weights: np.ndarray,
    priors: np.ndarray,
    clutter: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Turn the `gains` into differences of the cost of `wsf`, with the sign of r₀ − r₁."""
    tested, cells, rows = before.shape
    for place in range(tested * cells):
        source, c, cell = place // cells, place % cells, place % len(residuals)
        for k in range(rows):
            old, new = before[source, c, k], residuals[cell, k]
            n, prior = freedoms[cell], priors[cell, k]
            weight = weights[cell, k] / (1 + clutter[source])
            low, high = min(old, new) * weight, (min(old, new) + gains[source, c, k]) * weight
            growth = max(prior + high, prior + n) / max(prior + low, prior + n)
            ratio = min(high, n) - min(low, n) + (prior + n) * math.log(growth)
            gains[source, c, k] = math.copysign(ratio, old - new)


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
