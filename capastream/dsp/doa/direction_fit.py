"""Levenberg-Marquardt steps that keep sources on the sky, whatever they are fitted to."""

from functools import cached_property
from typing import Protocol, Self

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.doa.fitting_algebra import damped_inverse, damped_step, window_equations

STILL = np.zeros(1)
"""The `times` of a fit with no motion."""
_MAX_STEPS = 30
_LONGEST_STEP_BEAMWIDTHS = 0.5
# A last step that gains this little log-likelihood is taken without working out the fit again.
_SETTLED = 0.05
_CRAWL = 1e-5
_AT_LIMIT = 1e-9


class Geometry(Protocol):
    sky: Sky
    metric: np.ndarray
    beamwidths: np.ndarray

    def confine(self, points: np.ndarray) -> np.ndarray: ...


class DirectionFit:
    manifold: Geometry
    points: np.ndarray
    rates: np.ndarray
    times: np.ndarray
    """Each sub-window's centre, in windows from the window's."""
    cost: float
    """The negative log-likelihood."""
    subwindow_equations: tuple[np.ndarray, np.ndarray]
    """Each sub-window's Fisher information and score for the sources' points."""

    def _at(self, points: np.ndarray, rates: np.ndarray) -> Self:
        raise NotImplementedError

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and score for all points, followed by all rates if they are fitted."""
        times, beamwidths = self.times, self.manifold.beamwidths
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

    def refined(self) -> Self:
        """The nearest optimum, by Levenberg-Marquardt steps."""
        best, damping, count = self, 0.0, len(self.points)
        for _ in range(_MAX_STEPS if count else 0):
            points, rates, gain, length = best._step(damping)
            if gain < 2 * _SETTLED and length < 0.01:
                return best._moved(points, rates)
            trial = self._at(points, rates)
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

    def _moved(self, points: np.ndarray, rates: np.ndarray) -> Self:
        """The same fit at points so near that nothing else need be worked out again."""
        moved = object.__new__(type(self))
        vars(moved).update(vars(self), points=points, rates=rates)
        return moved

    def _step(self, damping: float) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The next points and rates, twice the gain expected, and the longest move of a point."""
        (information, score), manifold = self.equations, self.manifold
        count, dimensions = self.points.shape
        for retry in (False, True):
            inverse = damped_inverse(information, damping)
            step, gain, lengths = damped_step(inverse, score, manifold.metric)
            shrink = max(1, max(lengths.tolist()) / _LONGEST_STEP_BEAMWIDTHS)
            steps = (step / shrink).reshape(-1, count, dimensions)
            free = self.points + steps[0]
            if manifold.sky.dimensions == 3:
                free[:, :3] /= np.linalg.norm(free[:, :3], axis=1, keepdims=True)
            points = manifold.confine(free)
            if retry or abs(free - points).max() < _AT_LIMIT:
                break
            information, score = self._held_at(points, free - points)
        rates = self.rates + steps[1] if len(self.times) > 1 else self.rates.copy()
        if manifold.sky.dimensions == 3:
            rates[:, :3] -= points[:, :3] * np.vecdot(points[:, :3], rates[:, :3])[:, None]
        return points, rates, gain, max(lengths[:count].tolist())

    def _held_at(self, limits: np.ndarray, overshoots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations, with each source that would leave the sky held to its edge."""
        (information, score), dimensions = self.equations, self.points.shape[1]
        held = np.flatnonzero(abs(overshoots).max(axis=1) >= _AT_LIMIT)
        outwards = overshoots[held] / np.linalg.norm(overshoots[held], axis=1, keepdims=True)
        normals = np.zeros((len(held), len(score) // dimensions, dimensions))
        normals[np.arange(len(held)), held] = outwards
        normals = normals.reshape(len(held), -1)
        stiffnesses = np.vecdot(normals @ information, normals)
        distances = np.vecdot(outwards, (limits - self.points)[held])
        along = np.eye(len(score)) - normals.T @ normals
        score = along @ (score - information @ (distances @ normals))
        score += (stiffnesses * distances) @ normals
        return along @ information @ along + normals.T * stiffnesses @ normals, score

    def _tangent(self, size: int) -> np.ndarray:
        """The projector onto steps that keep every source on the unit sphere."""
        flat = np.eye(size)
        for part, first in enumerate(range(0, size, self.points.shape[1])):
            point = self.points[part % len(self.points), :3]
            flat[first : first + 3, first : first + 3] -= np.outer(point, point)
        return flat
