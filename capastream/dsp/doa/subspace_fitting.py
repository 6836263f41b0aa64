"""The maximum-likelihood fit of plane waves, fixed or moving, to a window's signal subspace."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from capastream.dsp.doa.direction_fit import DirectionFit
from capastream.dsp.doa.fitting_algebra import cost_and_slopes, project_out
from capastream.dsp.manifold.steering import Manifold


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


class SubspaceFit(DirectionFit):
    """Sources at `points`, moving by `rates` each window, with their amplitudes solved for."""

    def __init__(
        self, weighted_subspace: WeightedSubspace, points: np.ndarray, rates: np.ndarray
    ) -> None:
        self.weighted_subspace, self.points, self.rates = weighted_subspace, points, rates
        self.manifold: Manifold = weighted_subspace.manifold
        self.times = weighted_subspace.times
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
        self.subwindow_equations = information, scores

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

    def _at(self, points: np.ndarray, rates: np.ndarray) -> Self:
        return type(self)(self.weighted_subspace, points, rates)
