"""Point sources under a coloured noise floor, fitted to the covariance baseline by baseline.

Diffuse emission and coupling between nodes make noise that is correlated over short baselines.
Eigenvectors mix it with faint sources, and a subspace fit then finds sources in it. Here each
length of baseline is weighted by the scatter that the sources leave on it.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from capastream.dsp.common.results import Measurement
from capastream.dsp.common.significance import MAD_TO_DEVIATION, is_marginal, search_limit
from capastream.dsp.doa.aliases import lattice_aliases
from capastream.dsp.doa.report import Source
from capastream.dsp.manifold.grid import ring_round
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.model_order import SMALL_ARRAY
from capastream.dsp.subspace.subspace import Subspace

# Enough to give a band's scatter to about a sixth.
_BASELINES_PER_BAND = 40
_MAX_BANDS = 30
_CANDIDATES = 8
# In beamwidths. The second shows a ridge that has a dip beside its knot.
_RINGS = 1.25, 2.0
_MAX_STEPS, _SETTLED, _LONGEST_STEP_BEAMWIDTHS = 10, 1e-3, 0.3


def suits_covariance_fit(subspace: Subspace) -> bool:
    """Whether the floor is coloured, with sources fainter than the noise at each node."""
    if subspace.correlations is None:
        return False
    nodes = np.count_nonzero(subspace.response)
    return bool(nodes >= SMALL_ARRAY and subspace.values[0] < nodes * subspace.noise)


@dataclass(frozen=True)
class _Model:
    points: np.ndarray
    powers: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray
    """Of each source's power and point, in turn."""


class CovarianceFit:
    def __init__(self, manifold: Manifold, subspace: Subspace) -> None:
        assert subspace.correlations is not None
        self._manifold, self._grid, self._subspace = manifold, manifold.grid, subspace
        sky = self._sky = manifold.sky
        live = np.flatnonzero(subspace.response)
        self._nodes = len(live)
        first, second = (live[side] for side in np.triu_indices(len(live), 1))
        self._pairs = first, second
        self._phases = sky.phases[:, first] - sky.phases[:, second]
        self._gains = subspace.response / np.linalg.norm(subspace.response)
        self._sizes = self._gains[first] * self._gains[second]
        self._data = subspace.correlations[first, second] / subspace.noise
        bands = min(_MAX_BANDS, max(1, len(first) // _BASELINES_PER_BAND))
        places = np.argsort(np.argsort(np.linalg.norm(self._phases, axis=0)))
        self._bands = places * bands // len(first)

    def sources(self) -> list[Source]:
        subspace, dimensions = self._subspace, self._sky.dimensions
        limit = search_limit(self._sky, 1, subspace.false_alarm)
        gains = []
        model, significant = self._fitted(np.empty((0, dimensions)), np.empty(0)), 0
        while (count := len(model.points)) < min(subspace.max_sources, self._nodes - 1):
            point, power, gain = self._peak(model)
            if gain <= limit and count >= (subspace.sources or 0):
                break
            gains.append(gain)
            significant += gain > limit and significant == count
            model = self._fitted(np.vstack([model.points, point]), np.append(model.powers, power))
        count = len(model.points)
        blocks = model.covariance.reshape(count, 1 + dimensions, count, 1 + dimensions)
        covariances = np.einsum("mimj->mij", blocks)[:, 1:, 1:]
        sources = []
        for source, (point, covariance) in enumerate(zip(model.points, covariances, strict=True)):
            aliases = lattice_aliases(self._manifold, point)
            measurement = Measurement.at_rest(point, covariance, aliases - point)
            marginal = is_marginal(gains[source], limit, subspace.false_alarm)
            measurement = replace(measurement, marginal=marginal)
            sources.append(
                Source(
                    point=point,
                    covariance=covariance,
                    snr=max(float(model.powers[source]), 1e-6),
                    fit=self._quality(model, source),
                    measurement=measurement if source < significant else None,
                    aliases=aliases,
                )
            )
        return sources

    def _matrix(self, baselines: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(self._subspace.response),) * 2, complex)
        matrix[self._pairs] = baselines
        return matrix + matrix.conj().T

    def _quality(self, model: _Model, source: int) -> float:
        """The share of what correlates with its beam that is the source's own wave."""
        wave = self._gains * np.exp(1j * model.points[source] @ self._sky.phases)
        stray, power = self._matrix(model.residuals) @ wave, max(model.powers[source], 1e-6)
        return float(power**2 / (power**2 + np.vdot(stray, stray).real))

    def _peak(self, model: _Model) -> tuple[np.ndarray, float, float]:
        """The residual image's best point, the power there, and its gain in log-likelihood."""
        sky, information = self._sky, model.weights @ self._sizes**2
        matrix = self._matrix(model.weights * self._sizes * model.residuals) / (2 * information)
        image = self._grid.quadratic_form(matrix)
        scatter = max(
            MAD_TO_DEVIATION * np.median(abs(image[image != 0])), (2 * information) ** -0.5
        )
        points, heights = self._grid.peaks(image, _CANDIDATES)
        best = (self._grid.points[0, 0], scatter, 0.0)
        for point, height in zip(points, heights.tolist(), strict=True):
            # What a fitted source leaves within its own beam is its shape, not a neighbour.
            if sky.in_beamwidths(model.points - point).min(initial=1) >= 1:
                # A knot in a ridge of emission stands out from the sky, but not from the ridge.
                ring = np.vstack([ring_round(sky, point, radius) for radius in _RINGS])
                waves = np.exp(1j * ring @ sky.phases)
                clutter = max(np.vecdot(waves, waves @ matrix.T).real.max(), 0.0)
                gain = (max(height - clutter, 0.0) / scatter) ** 2 / 2
                best = max(best, (point, height, gain), key=lambda each: each[2])
        return best

    def _fitted(self, points: np.ndarray, powers: np.ndarray) -> _Model:
        """Gauss-Newton steps, with the weights renewed at each."""
        sky, (count, dimensions) = self._sky, points.shape
        prior = np.diag(np.tile([1e-9, *sky.beamwidths**-2], count))
        for _ in range(_MAX_STEPS):
            waves = self._sizes * np.exp(1j * points @ self._phases)
            residuals = self._data - powers @ waves
            scatter = np.bincount(self._bands, abs(residuals) ** 2) / np.bincount(self._bands)
            weights = 1 / np.maximum(scatter, 1e-12)[self._bands]
            phases = np.broadcast_to(self._phases, (count, *self._phases.shape))
            if dimensions == 3:  # Only steps along the sphere count.
                phases = phases - points[:, :, None] * (points @ self._phases)[:, None]
            slopes = 1j * phases * (powers[:, None] * waves)[:, None]
            jacobian = np.concatenate([waves[:, None], slopes], axis=1).reshape(-1, len(weights))
            weighted = 2 * jacobian.conj() * weights
            covariance = np.linalg.inv((weighted @ jacobian.T).real + prior)
            score = (weighted @ residuals).real
            step = covariance @ score
            if step @ score < _SETTLED:
                break
            steps = step.reshape(count, 1 + dimensions)
            powers = np.maximum(powers + steps[:, 0], powers / 10)  # Never to zero.
            lengths = sky.in_beamwidths(steps[:, 1:]) / _LONGEST_STEP_BEAMWIDTHS
            points = sky.confine(points + steps[:, 1:] / np.maximum(1, lengths)[:, None])
        return _Model(points, powers, residuals, weights, covariance)
