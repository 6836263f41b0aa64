"""The maximum-likelihood fit of plane waves, fixed or moving, to a window's signal subspace."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capastream.dsp.manifold import Manifold

_MAX_STEPS = 30
_LONGEST_STEP_BEAMS = 0.5
# A last step that gains this little log-likelihood is taken without working out the fit again.
_SETTLED = 0.05
_CRAWL = 1e-5
_RIDGE = 1e-10


@dataclass(frozen=True)
class Evidence:
    """The data, as `vectors` whose covariance in each slice of time is given in units of noise."""

    manifold: Manifold
    vectors: np.ndarray
    covariances: np.ndarray
    """(slices, pairs, pairs)"""
    times: np.ndarray
    """Each slice's centre, in windows from the window's centre. One slice means no motion."""

    @property
    def moving(self) -> bool:
        return len(self.times) > 1


class Fit:
    """Sources at `points`, moving by `rates` each window, with their amplitudes solved for."""

    def __init__(self, evidence: Evidence, points: np.ndarray, rates: np.ndarray) -> None:
        self.evidence, self.points, self.rates = evidence, points, rates
        count, rank = points.shape
        self.paths = points + evidence.times[:, None, None] * rates
        gram = evidence.manifold.gram(self.paths, evidence.vectors)
        self.inverse = np.linalg.inv(gram[:, :count, :count] + _RIDGE * np.eye(count))
        solved = self.inverse @ gram[:, :count, count:]
        # The Schur complement: every product of D and the data after projecting A out.
        rest = gram[:, count:, count:] - gram[:, count:, :count] @ solved
        slopes = count * rank
        self.amplitudes = solved[:, :, slopes:]
        """(slices, M, pairs): each source's part in each vector."""
        self.unexplained = rest[:, slopes:, slopes:]
        self.cost = float(np.vdot(evidence.covariances, self.unexplained).real)
        """The negative log-likelihood."""
        self._slope_products = rest[:, :slopes]

    @cached_property
    def slice_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slice's Fisher information and score for the sources' points."""
        count, rank = self.points.shape
        slopes = count * rank
        weighted = self.amplitudes.conj() @ self.evidence.covariances.conj()
        powers = weighted @ self.amplitudes.swapaxes(1, 2)
        spread = powers.repeat(rank, axis=1).repeat(rank, axis=2)
        information = 2 * (self._slope_products[:, :, :slopes] * spread).real
        scores = self._slope_products[:, :, slopes:] * weighted.repeat(rank, axis=1)
        return information, 2 * scores.real.sum(axis=2)

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and score for all points, followed by all rates if they are fitted."""
        slice_information, slice_scores = self.slice_equations
        sky, (count, rank) = self.evidence.manifold.sky, self.points.shape
        powers = self.evidence.times ** np.arange(1 + self.evidence.moving)[:, None]
        score = (powers @ slice_scores).ravel()
        information = np.einsum("as,bs,sij->aibj", powers, powers, slice_information)
        information = information.reshape(len(score), -1)
        # A weak prior keeps what the data cannot show, such as a brief source's rate, near zero.
        information = information + np.diag(np.tile(sky.beamwidths**-2, len(score) // rank))
        if self.evidence.moving:
            score[count * rank :] -= (self.rates / sky.beamwidths**2).ravel()
        if rank == 3:
            flat = self._tangent(len(score))
            stiff = information.diagonal().max() * (np.eye(len(score)) - flat)
            return flat @ information @ flat + stiff, flat @ score
        return information, score

    def covariance(self) -> np.ndarray:
        """The errors' covariance, in the order of `equations`."""
        return np.linalg.inv(self.equations[0])

    def polished(self) -> "Fit":
        """The nearest optimum, by Levenberg-Marquardt steps."""
        best, damping = self, 0.0
        for _ in range(_MAX_STEPS if len(self.points) else 0):
            information, score = best.equations
            step = np.linalg.solve(information + damping * np.diag(information.diagonal()), score)
            points, rates = best._stepped(step)
            if (
                step @ score < 2 * _SETTLED
                and best.evidence.manifold.sky.beams(points - best.points).max() < 0.01
            ):
                best = copy.copy(best)
                best.points, best.rates = points, rates
                break
            trial = Fit(self.evidence, points, rates)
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

    def plus(self, point: np.ndarray) -> "Fit":
        points, rates = np.vstack([self.points, point]), np.vstack([self.rates, 0 * point])
        return Fit(self.evidence, points, rates)

    def minus(self, source: int) -> "Fit":
        points, rates = np.delete(self.points, source, 0), np.delete(self.rates, source, 0)
        return Fit(self.evidence, points, rates)

    def shares(self, covariances: np.ndarray) -> np.ndarray:
        """How much of data with these `covariances` only each source explains."""
        own = (self.amplitudes @ covariances * self.amplitudes.conj()).real.sum(axis=2)
        return (own / np.einsum("smm->sm", self.inverse).real).sum(axis=0)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(slices, pairs, N): what the sources leave of each vector."""
        slices, count, rank = self.paths.shape
        steering = self.evidence.manifold.steering(self.paths.reshape(-1, rank))
        steering = steering.reshape(slices, count, steering.shape[1])
        return self.evidence.vectors - self.amplitudes.swapaxes(1, 2) @ steering

    def _stepped(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = step.reshape(-1, *self.points.shape)
        longest = self.evidence.manifold.sky.beams(steps).max()
        steps = steps / max(1, longest / _LONGEST_STEP_BEAMS)
        points = self.points + steps[0]
        rates = self.rates + steps[1] if self.evidence.moving else self.rates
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
