"""Weighted subspace fitting (WSF), by Levenberg-Marquardt steps.

The sources of a cell leave the share r = ‖Π u‖² of each of its vectors u unexplained, where Π
projects out their steering vectors. With n complex degrees of freedom left, and an error variance
of v in each, the negative log-likelihood of u is

    r/v                                       if r ≤ n v
    n + (n + ν) ln[(ν v + r) / ((n + ν) v)]   otherwise

The first line is ordinary WSF, which is maximum likelihood for long windows. The second estimates
the variance from the residual, with a prior of ν degrees of freedom at v. So a vector that the
model cannot explain loses its weight, and cannot decide the fit.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from capastream.arrays.sky import Sky
from capastream.dsp.doa.algebra import evaluate, inverses, limited_steps, residuals_without
from capastream.dsp.doa.cells import Cells
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.floor import RELATED

PRIOR_FREEDOM = 4.0
"""ν: the weight of the stated error variance against the one that a residual shows."""
SCALE_ERROR = 0.03
"""The rms error of the wave speed, the frequency or the array's size. It moves a source radially in
direction cosines, so the fit may leave the visible region by four times this."""
_PATH_PRIORS = np.array([1.0, 1.0, 0.2])
"""In beamwidths, for a source's mean point, rate and acceleration, where data say little."""
_NEIGHBOUR_BEAMWIDTHS = 2.0
_MAX_STEPS = 20
_LONGEST_STEP_BEAMWIDTHS = 0.5
# A step is the last, and is taken without evaluating the fit again, if no parameter gains more
# log-likelihood than this. That is a move of one deviation, over which the cost is quadratic.
_SETTLED = 0.5
# The error that a longer last step may have, in deviations.
_STEP_ERROR = 0.05
_STILL, _DEGREES, _MEANS = np.ones((1, 1)), np.arange(3), np.array([0, 0, 1 / 12])


@dataclass
class Budget:
    """Fit evaluations, counted and not timed, so that a replay gives the same result."""

    limit: float = math.inf
    spent: int = 0

    @property
    def is_spent(self) -> bool:
        return self.spent >= self.limit


@dataclass(frozen=True)
class Problem:
    cells: Cells
    error: np.ndarray | float
    """The variance that the array's error adds to each vector's noise, in each dimension."""
    budget: Budget

    @cached_property
    def weights(self) -> np.ndarray:
        return np.asarray(self.cells.weights / (1 + self.cells.weights * self.error))

    @cached_property
    def basis(self) -> np.ndarray:
        """(cells in a group, path terms): Legendre polynomials in time, or for no motion, ones."""
        if (times := self.cells.times) is None:
            return _STILL.repeat(len(self.cells.bins) // self.cells.groups, axis=0)
        return path_basis(times)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The precision of the priors on one source's parameters, which keep the fit regular."""
        beamwidths = self.cells.manifold.beamwidths
        if self.cells.times is None:
            return np.ones(len(beamwidths))
        return np.asarray((_PATH_PRIORS[:, None] * beamwidths / self.cells.scales[0]) ** -2).ravel()

    def on(self, manifold: Manifold) -> Self:
        return dataclasses.replace(self, cells=dataclasses.replace(self.cells, manifold=manifold))


def path_basis(times: np.ndarray) -> np.ndarray:
    return np.asarray(times[:, None] ** _DEGREES - _MEANS)


class Fit:
    """Sources on `paths`, (groups, sources, path terms, coordinates), with the best amplitudes."""

    def __init__(self, problem: Problem, paths: np.ndarray, gram: np.ndarray | None = None) -> None:
        self.problem, self.cells, self.paths = problem, problem.cells, paths
        cells, manifold = self.cells, self.cells.manifold
        problem.budget.spent += gram is None
        groups, self.count, terms, axes = paths.shape
        if gram is None:
            gram = manifold.gram(self.positions, cells.bins, cells.vectors)
        self._gram, self._gram_paths = gram, paths
        self.amplitudes = np.empty((len(cells.bins), self.count, cells.kinds.shape[1]), complex)
        """(cells, sources, rows): zero for a source that is not in a cell."""
        size = self.count * terms * axes
        self.information, self.scores = np.zeros((groups, size, size)), np.empty((groups, size))
        without = np.empty(self.amplitudes.shape)
        self.cost, self.residuals, self.weights, self.freedoms, complete = evaluate(
            *(self._gram, problem.weights, cells.capacities, cells.ranks, problem.basis),
            *(manifold.channels, cells.angle_cost, PRIOR_FREEDOM),
            *(np.ascontiguousarray(paths).reshape(groups, size), problem.stiffness),
            *(self.amplitudes, without, self.information, self.scores),
        )
        self._without, self._curvature = without if complete else None, self.information
        if not _are_inside(manifold.sky, paths[:, :, 0, : manifold.sky.dimensions]):
            self._add_horizon()

    @property
    def points(self) -> np.ndarray:
        """(groups × sources, coordinates): the mean of each path."""
        return self.paths[:, :, 0].reshape(-1, self.paths.shape[3])

    @property
    def positions(self) -> np.ndarray:
        """(cells, sources, coordinates)"""
        if self.cells.times is None:
            return self.paths[:, :, 0].repeat(len(self.problem.basis), axis=0)
        return np.asarray((self.problem.basis @ self.paths[0]).swapaxes(0, 1))

    @property
    def overlaps(self) -> np.ndarray:
        """(cells, sources, sources): the squared inner products of their steering vectors."""
        return np.asarray(abs(self._gram[:, : self.count, : self.count]) ** 2)

    def by_source(self, values: np.ndarray) -> np.ndarray:
        """(cells, sources, ...) as (groups × sources, cells in a group, ...)."""
        values = self.cells.by_group(values).swapaxes(1, 2)
        return values.reshape(-1, *values.shape[2:])

    @cached_property
    def residuals_without(self) -> np.ndarray:
        """(sources, cells in a group, rows), with the other sources held where they are."""
        if (without := self._without) is None:  # Another source may take the place of each.
            weights, capacities = self.problem.weights, self.cells.capacities
            without = residuals_without(self._gram, self.count, weights, capacities)
        return self.by_source(without)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(sources, sources): which others could take each one's place by moving."""
        points, middle = self.points, self._gram[len(self._gram) // 2, : self.count, : self.count]
        apart = self.cells.manifold.separations(points[:, None], points) * self.cells.scales[0]
        near = (apart < _NEIGHBOUR_BEAMWIDTHS) | (abs(middle) > math.sqrt(RELATED))
        near.flat[:: self.count + 1] = False
        return np.asarray(near)

    @cached_property
    def without_error(self) -> "Fit":
        """Weighted for the noise alone."""
        return self.with_error(0.0)

    @cached_property
    def steering(self) -> np.ndarray:
        """(cells, sources, K)"""
        return self.cells.manifold.steering(self.positions, self.cells.bins)

    @cached_property
    def residual_vectors(self) -> np.ndarray:
        """(cells, rows, K)"""
        return np.asarray(self.cells.vectors - self.amplitudes.swapaxes(1, 2) @ self.steering)

    def with_error(self, error: np.ndarray | float) -> "Fit":
        """Weighted for another error of the array, with no new inner products."""
        return Fit(Problem(self.cells, error, self.problem.budget), self._gram_paths, self._gram)

    def plus(self, point: np.ndarray) -> "Fit":
        path = np.zeros((1, 1, *self.paths.shape[2:]))
        path[0, 0, 0] = point
        return Fit(self.problem, np.concatenate([self.paths, path], axis=1))

    def minus(self, source: int) -> "Fit":
        return Fit(self.problem, np.delete(self.paths, source, axis=1))

    def refined(self, slack: float = 0.0) -> "Fit":
        """At the nearest minimum of the cost, or as near to it as the budget allows.

        The residuals may be a step behind the paths, if that gains under `slack` in log-likelihood.
        """
        best, damping = self, 0.0
        for _ in range(_MAX_STEPS if self.count else 0):
            paths, gain = best._step(damping)
            if gain < _SETTLED or (gain < slack and not damping and best._is_linear(paths, gain)):
                return best.moved(paths) if not damping else best
            if self.problem.budget.is_spent:
                break
            trial = Fit(self.problem, paths)
            if trial.cost < best.cost:
                best, damping = trial, damping / 10 * (damping > 0.01)
            else:
                damping = max(0.01, 10 * damping)
        return best

    def _is_linear(self, paths: np.ndarray, gain: float) -> bool:
        """A step that turns the phase by x radians rms is wrong by about x of itself."""
        if self.count > 1 and self.neighbours.any():  # Their cost bends within their distance.
            return False
        steps, metric = (paths - self.paths).reshape(-1, paths.shape[3]), self.cells.manifold.metric
        squared_phase = np.vecdot(steps @ metric, steps).max() * (math.pi**2 / 3)
        return bool(2 * gain * squared_phase < _STEP_ERROR**2)

    def moved(self, paths: np.ndarray) -> "Fit":
        """The same fit, on paths so near that nothing else need be worked out again."""
        moved = object.__new__(Fit)
        vars(moved).update(vars(self), paths=paths)
        return moved

    def _add_horizon(self) -> None:
        """The prior of the visible region steers the fit, but is no part of its `information`."""
        sky, (groups, count, terms, axes) = self.cells.manifold.sky, self.paths.shape
        offsets, normals = _outside(sky, self.points[:, : sky.dimensions])
        self.cost += float(np.vdot(offsets, offsets)) / (2 * SCALE_ERROR**2)
        scores = self.scores.reshape(groups * count, terms * axes)
        scores[:, : sky.dimensions] -= offsets / SCALE_ERROR**2
        self._curvature = self.information.copy()
        blocks = self._curvature.reshape(groups, count, terms * axes, count, terms * axes)
        own = np.einsum("gmimj->gmij", blocks)[..., : sky.dimensions, : sky.dimensions]
        own += normals.reshape(own.shape) / SCALE_ERROR**2

    def _step(self, damping: float) -> tuple[np.ndarray, float]:
        """The next paths, and the most that any parameter should gain by them."""
        manifold, most = self.cells.manifold, _LONGEST_STEP_BEAMWIDTHS / self.cells.scales
        steps = limited_steps(
            inverses(self._curvature, damping), self.scores, manifold.metric, most
        )
        paths = self.paths + steps.reshape(self.paths.shape)
        directions = paths[:, :, 0, : manifold.sky.dimensions]
        if not _are_inside(manifold.sky, directions):
            offsets = directions - manifold.sky.confine(directions)
            lengths = np.linalg.norm(offsets, axis=-1, keepdims=True)
            directions -= offsets * (1 - 1 / np.maximum(lengths / (4 * SCALE_ERROR), 1))
        if (wavefronts := manifold.wavefronts) is not None:
            paths[:, :, 0, -1] = paths[:, :, 0, -1].clip(-wavefronts.sharpest, wavefronts.sharpest)
        taken = (paths - self.paths).reshape(self.scores.shape)
        return paths, float((taken * self.scores).max()) / 2


def horizon_prior(sky: Sky, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the curvature of the visible region's prior, for fixed sources."""
    pulls, blocks = np.zeros(points.shape), np.zeros((*points.shape, points.shape[1]))
    on_sky = slice(sky.dimensions)
    pulls[:, on_sky], blocks[:, on_sky, on_sky] = _outside(sky, points[:, on_sky])
    return pulls / SCALE_ERROR**2, scipy.linalg.block_diag(*blocks) / SCALE_ERROR**2


def _are_inside(sky: Sky, points: np.ndarray) -> bool:
    open_sky = sky.dimensions < 3 and sky.elevation_deg is None
    return not points.size or (open_sky and bool(max(np.vecdot(points, points).flat) <= 1))


def _outside(sky: Sky, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's offset from the visible region, and the projector onto its normals there."""
    nudge = 1e-6
    probes = points[:, None] + nudge * np.eye(sky.dimensions + 1, sky.dimensions, -1)
    offsets = probes - sky.confine(probes)
    slopes = (offsets[:, 1:] - offsets[:, :1]) / nudge
    return offsets[:, 0], slopes @ slopes.swapaxes(1, 2)
