"""The maximum-likelihood fit of plane waves, fixed or moving, to a window's signal subspace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capastream.dsp.doa.fitting_algebra import (
    cost_and_slopes,
    damped_inverse,
    damped_step,
    project_out,
    window_equations,
)
from capastream.dsp.manifold.steering import Manifold

_MAX_STEPS = 30
_LONGEST_STEP_BEAMWIDTHS = 0.5
# A last step that gains this little log-likelihood is taken without working out the fit again.
_SETTLED = 0.05
_CRAWL = 1e-5


@dataclass(frozen=True)
class WeightedSubspace:
    """The data, as `vectors` whose covariance in each sub-window is given in units of noise."""

    manifold: Manifold
    vectors: np.ndarray
    covariances: np.ndarray
    """(sub-windows, pairs, pairs)"""
    times: np.ndarray
    """Each sub-window's centre, in windows from the window's. One alone means no motion."""

    @property
    def moving(self) -> bool:
        return len(self.times) > 1


class SubspaceFit:
    """Sources at `points`, moving by `rates` each window, with their amplitudes solved for."""

    def __init__(
        self, weighted_subspace: WeightedSubspace, points: np.ndarray, rates: np.ndarray
    ) -> None:
        self.weighted_subspace, self.points, self.rates = weighted_subspace, points, rates
        count, dimensions = points.shape
        self.paths = points[None]
        if weighted_subspace.moving:
            self.paths = self.paths + weighted_subspace.times[:, None, None] * rates
        swept = project_out(
            weighted_subspace.manifold.gram(self.paths, weighted_subspace.vectors), count
        )
        data = count * (1 + dimensions)
        self.inverse = swept[:, :count, :count]
        self.amplitudes = swept[:, :count, data:]
        """(sub-windows, sources, pairs): each source's part in each vector."""
        self.unexplained = swept[:, data:, data:]
        self.cost, information, scores = cost_and_slopes(
            swept, weighted_subspace.covariances, count, dimensions
        )
        """The negative log-likelihood."""
        self.subwindow_equations = information, scores
        """Each sub-window's Fisher information and score for the sources' points."""

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and score for all points, followed by all rates if they are fitted."""
        sky = self.weighted_subspace.manifold.sky
        information, score = window_equations(
            *self.subwindow_equations, self.weighted_subspace.times, self.rates, sky.beamwidths
        )
        if sky.dimensions == 3:
            flat = self._tangent(len(score))
            stiff = information.diagonal().max() * (np.eye(len(score)) - flat)
            return flat @ information @ flat + stiff, flat @ score
        return information, score

    def covariance(self) -> np.ndarray:
        """The errors' covariance, in the order of `equations`."""
        return damped_inverse(self.equations[0], 0.0)

    def refined(self) -> "SubspaceFit":
        """The nearest optimum, by Levenberg-Marquardt steps."""
        best, damping, count = self, 0.0, len(self.points)
        for _ in range(_MAX_STEPS if count else 0):
            step, gain, beams = damped_step(
                *best.equations, damping, self.weighted_subspace.manifold.sky.metric
            )
            lengths = beams.tolist()
            points, rates = best._stepped(step / max(1, max(lengths) / _LONGEST_STEP_BEAMWIDTHS))
            if gain < 2 * _SETTLED and max(lengths[:count]) < 0.01:
                return best._moved(points, rates)
            trial = SubspaceFit(self.weighted_subspace, points, rates)
            if trial.cost < best.cost:
                # Where the model is only approximate, crawling on gains nothing that is real.
                if best.cost - trial.cost < _CRAWL * trial.cost:
                    return trial
                best, damping = trial, damping / 10
            elif damping > 10:
                break
            else:
                damping = max(1e-3, damping * 10)
        return best

    def plus(self, point: np.ndarray) -> "SubspaceFit":
        points, rates = np.vstack([self.points, point]), np.vstack([self.rates, 0 * point])
        return SubspaceFit(self.weighted_subspace, points, rates)

    def minus(self, source: int) -> "SubspaceFit":
        points, rates = np.delete(self.points, source, 0), np.delete(self.rates, source, 0)
        return SubspaceFit(self.weighted_subspace, points, rates)

    def powers(self, covariances: np.ndarray) -> np.ndarray:
        """(sub-windows, sources): each source's power in data with these `covariances`."""
        return np.vecdot(self.amplitudes, self.amplitudes @ covariances).real

    def shares(self, covariances: np.ndarray) -> np.ndarray:
        """How much of data with these `covariances` only each source explains."""
        return (self.powers(covariances) / self.inverse.diagonal(0, 1, 2).real).sum(axis=0)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(sub-windows, pairs, N): what the sources leave of each vector."""
        subwindows, count, dimensions = self.paths.shape
        steering = self.weighted_subspace.manifold.steering(self.paths.reshape(-1, dimensions))
        steering = steering.reshape(subwindows, count, steering.shape[1])
        return self.weighted_subspace.vectors - self.amplitudes.swapaxes(1, 2) @ steering

    def _moved(self, points: np.ndarray, rates: np.ndarray) -> "SubspaceFit":
        """The same fit at points so near that nothing else need be worked out again."""
        moved = object.__new__(SubspaceFit)
        vars(moved).update(vars(self), points=points, rates=rates)
        return moved

    def _stepped(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = step.reshape(-1, *self.points.shape)
        points = self.points + steps[0]
        rates = self.rates + steps[1] if self.weighted_subspace.moving else self.rates
        if points.shape[1] == 3:
            points /= np.linalg.norm(points, axis=1, keepdims=True)
            rates = rates - points * (points * rates).sum(axis=1, keepdims=True)
        return points, rates

    def _tangent(self, size: int) -> np.ndarray:
        """The projector onto steps that keep every source on the unit sphere."""
        flat = np.eye(size)
        for first in range(0, size, 3):
            point = self.points[first // 3 % len(self.points)]
            flat[first : first + 3, first : first + 3] -= np.outer(point, point)
        return flat
