"""Point sources under a coloured noise floor, fitted to the covariance baseline by baseline.

Diffuse emission and coupling between nodes make noise that is correlated over short baselines.
Eigenvectors mix it with faint sources, and a subspace fit then finds sources in it. Here each
length of baseline is weighted by the scatter that the sources leave on it.
"""

from dataclasses import dataclass

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement
from capastream.dsp.doa.report import ranked_detections
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.subspace.decomposition import Subspace
from capastream.dsp.subspace.model_order import SMALL_ARRAY

# In robust deviations of the image. Real skies have heavier tails than noise.
_SIGNIFICANT = 5.8
_BASELINES_PER_BAND = 40
_MAX_BANDS = 30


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
    def __init__(self, grid: ScanGrid, sky: Sky, subspace: Subspace) -> None:
        assert subspace.correlations is not None
        self._grid, self._sky, self._subspace = grid, sky, subspace
        live = np.flatnonzero(subspace.response)
        self._nodes = len(live)
        first, second = (live[side] for side in np.triu_indices(len(live), 1))
        self._pairs = first, second
        self._phases = sky.phases[:, first] - sky.phases[:, second]
        element_gains = subspace.response / np.linalg.norm(subspace.response)
        self._sizes = element_gains[first] * element_gains[second]
        self._data = subspace.correlations[first, second] / subspace.noise
        bands = min(_MAX_BANDS, max(1, len(first) // _BASELINES_PER_BAND))
        places = np.argsort(np.argsort(np.linalg.norm(self._phases, axis=0)))
        self._bands = places * bands // len(first)

    def detections(self) -> list[Detection]:
        subspace, dimensions = self._subspace, self._sky.dimensions
        model, significant = self._fitted(np.empty((0, dimensions)), np.empty(0)), 0
        while (count := len(model.points)) < min(subspace.max_sources, self._nodes - 1):
            point, power, significance = self._peak(model)
            if significance < _SIGNIFICANT and count >= (subspace.sources or 0):
                break
            significant += significance >= _SIGNIFICANT and significant == count
            model = self._fitted(np.vstack([model.points, point]), np.append(model.powers, power))
        count = len(model.points)
        blocks = model.covariance.reshape(count, 1 + dimensions, count, 1 + dimensions)
        covariances = np.einsum("mimj->mij", blocks)[:, 1:, 1:]
        measurements = [
            Measurement.at_rest(model.points[source], covariances[source])
            for source in range(significant)
        ]
        snrs = np.maximum(model.powers, 1e-6).tolist()
        found = ranked_detections(self._sky, model.points, covariances, snrs, measurements)
        return found[: subspace.sources]

    def _peak(self, model: _Model) -> tuple[np.ndarray, float, float]:
        """The residual image's highest point, the power there, and its height in deviations."""
        matrix = np.zeros((len(self._subspace.response),) * 2, complex)
        matrix[self._pairs] = model.weights * self._sizes * model.residuals
        information = model.weights @ self._sizes**2
        values, axes = np.linalg.eigh((matrix + matrix.conj().T) / (2 * information))
        rows = axes.T * np.sqrt(abs(values))[:, None]
        image = self._grid.power(rows[values > 0]) - self._grid.power(rows[values < 0])
        spread = max(1.48 * np.median(abs(image[image != 0])), (2 * information) ** -0.5)
        # What a fitted source leaves within its own beam is its shape, not a neighbour.
        for point in model.points:
            image[self._sky.in_beamwidths(self._grid.points - point) < 1] = 0
        place = np.unravel_index(image.argmax(), image.shape)
        point, height = self._grid.points[place], float(image[place])
        # A knot in extended emission stands out less from its surroundings than from the sky.
        distances = self._sky.in_beamwidths(self._grid.points - point)
        around = image[(distances > 1) & (distances < 3) & (image != 0)]
        clutter = np.quantile(around, 0.9) if len(around) else 0.0
        return point, height, (height - clutter) / spread

    def _fitted(self, points: np.ndarray, powers: np.ndarray) -> _Model:
        """Gauss-Newton steps, with the weights renewed at each."""
        sky, (count, dimensions) = self._sky, points.shape
        prior = np.diag(np.tile([1e-9, *sky.beamwidths**-2], count))
        for _ in range(10):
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
            if step @ score < 1e-3:
                break
            steps = step.reshape(count, 1 + dimensions)
            powers = np.maximum(powers + steps[:, 0], powers / 10)
            points = (
                points
                + steps[:, 1:] / np.maximum(1, sky.in_beamwidths(steps[:, 1:]) / 0.3)[:, None]
            )
            if dimensions == 3:
                points /= np.linalg.norm(points, axis=1, keepdims=True)
        return _Model(points, powers, residuals, weights, covariance)
