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
_AT_LIMIT = 1e-9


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

    @cached_property
    def row_shares(self) -> np.ndarray:
        """`covariances`, scaled so that each vector's own adds up to one."""
        return self.covariances / np.maximum(np.einsum("sii->i", self.covariances).real, 1e-300)


class SubspaceFit:
    """Sources at `points`, moving by `rates` each window, with their amplitudes solved for."""

    def __init__(
        self, weighted_subspace: WeightedSubspace, points: np.ndarray, rates: np.ndarray
    ) -> None:
        self.weighted_subspace, self.points, self.rates = weighted_subspace, points, rates
        self.manifold = weighted_subspace.manifold
        count, dimensions = points.shape
        self.paths = points[None]
        if weighted_subspace.moving:
            self.paths = self.paths + weighted_subspace.times[:, None, None] * rates
        swept = project_out(self.manifold.gram(self.paths, weighted_subspace.vectors), count)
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
        times, beamwidths = self.weighted_subspace.times, self.manifold.beamwidths
        information, score = window_equations(
            *self.subwindow_equations, times, self.rates, beamwidths
        )
        if self.manifold.sky.dimensions == 3:
            flat = self._tangent(len(score))
            stiff = information.diagonal().max() * (np.eye(len(score)) - flat)
            return flat @ information @ flat + stiff, flat @ score
        return information, score

    def covariance(self) -> np.ndarray:
        """The errors' covariance, in the order of `equations`."""
        return damped_inverse(self.equations[0], 0.0)

    @cached_property
    def leftovers(self) -> np.ndarray:
        """The share of each vector that the sources leave unexplained."""
        shares = np.einsum("sij,sji->i", self.unexplained, self.weighted_subspace.row_shares)
        return np.maximum(shares.real, 0)

    @cached_property
    def own_shares(self) -> np.ndarray:
        """(sources, pairs): the share of each vector that only each source explains."""
        shares = self.amplitudes.conj() * (self.amplitudes @ self.weighted_subspace.row_shares)
        return (shares.real / self.inverse.diagonal(0, 1, 2).real[..., None]).sum(axis=0)

    def refined(self) -> "SubspaceFit":
        """The nearest optimum, by Levenberg-Marquardt steps."""
        best, damping, count = self, 0.0, len(self.points)
        for _ in range(_MAX_STEPS if count else 0):
            points, rates, gain, length = best._step(damping)
            if gain < 2 * _SETTLED and length < 0.01:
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

    def powers(self, covariances: np.ndarray, counted: np.ndarray | bool) -> np.ndarray:
        """(sub-windows, sources): each one's power in its `counted` vectors of these data."""
        amplitudes = self.amplitudes * counted
        return np.vecdot(amplitudes, amplitudes @ covariances).real

    @cached_property
    def residuals(self) -> np.ndarray:
        """(sub-windows, pairs, N): what the sources leave of each vector."""
        subwindows, count, dimensions = self.paths.shape
        steering = self.manifold.steering(self.paths.reshape(-1, dimensions))
        steering = steering.reshape(subwindows, count, steering.shape[1])
        return self.weighted_subspace.vectors - self.amplitudes.swapaxes(1, 2) @ steering

    def _moved(self, points: np.ndarray, rates: np.ndarray) -> "SubspaceFit":
        """The same fit at points so near that nothing else need be worked out again."""
        moved = object.__new__(SubspaceFit)
        vars(moved).update(vars(self), points=points, rates=rates)
        return moved

    def _step(self, damping: float) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The next points and rates, twice the gain expected, and the longest move of a point."""
        (information, score), manifold = self.equations, self.manifold
        count, dimensions = self.points.shape
        for retry in (False, True):
            step, gain, lengths = damped_step(information, score, damping, manifold.metric)
            shrink = max(1, max(lengths.tolist()) / _LONGEST_STEP_BEAMWIDTHS)
            steps = (step / shrink).reshape(-1, count, dimensions)
            free = self.points + steps[0]
            if manifold.sky.dimensions == 3:
                free[:, :3] /= np.linalg.norm(free[:, :3], axis=1, keepdims=True)
            points = manifold.confine(free)
            if retry or abs(free - points).max() < _AT_LIMIT:
                break
            information, score = self._held_at(points, free - points)
        rates = self.rates + steps[1] if self.weighted_subspace.moving else self.rates.copy()
        if manifold.sky.dimensions == 3:
            rates[:, :3] -= points[:, :3] * np.vecdot(points[:, :3], rates[:, :3])[:, None]
        return points, rates, gain, max(lengths[:count].tolist())

    def _held_at(self, limits: np.ndarray, overshoots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations, with each source that would leave the sky held to its edge."""
        information, score = (part.copy() for part in self.equations)
        dimensions = self.points.shape[1]
        for source in np.flatnonzero(abs(overshoots).max(axis=1) >= _AT_LIMIT):
            normal = np.zeros(len(score))
            own = slice(source * dimensions, (source + 1) * dimensions)
            normal[own] = overshoots[source] / np.linalg.norm(overshoots[source])
            stiffness = normal @ information @ normal
            along = np.eye(len(score)) - np.outer(normal, normal)
            distance = normal[own] @ (limits[source] - self.points[source])
            score = along @ (score - information @ normal * distance)
            score += normal * stiffness * distance
            information = along @ information @ along + stiffness * np.outer(normal, normal)
        return information, score

    def _tangent(self, size: int) -> np.ndarray:
        """The projector onto steps that keep every source on the unit sphere."""
        flat = np.eye(size)
        for part, first in enumerate(range(0, size, self.points.shape[1])):
            point = self.points[part % len(self.points), :3]
            flat[first : first + 3, first : first + 3] -= np.outer(point, point)
        return flat
