"""From a subspace to detections and a spectrum, by the chosen method."""

from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.results import Detection
from capastream.dsp.doa.covariance_fitting import BaselineFit, suits_baselines
from capastream.dsp.doa.dc_removal import without_offset
from capastream.dsp.doa.order_selection import LEAST_SHARE, Search
from capastream.dsp.doa.peak_refinement import climb
from capastream.dsp.doa.report import describe_sources
from capastream.dsp.doa.spiked_model import Spikes
from capastream.dsp.doa.subspace_fitting import Fit
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.decomposition import Subspace
from capastream.errors import InputError

Method = Literal["ml", "music", "bartlett", "capon"]
_SAME_PEAK_BEAMS = 0.02
# From here on, noise alone never resembles a plane wave.
_MANY_NODES = 200


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; use one of {', '.join(get_args(Method))}")


def spectrum_directions(array: Array) -> np.ndarray:
    """(rows, columns, 3): the unit vector of each point of a spectrum."""
    return array.sky.directions(ScanGrid(array).points)


class Locator:
    """The method "ml" is MUSIC with a maximum-likelihood polish; others are plain peaks."""

    def __init__(self, array: Array, method: Method = "ml", remove_dc: bool = True) -> None:
        check_method(method)
        self._array, self._method, self._remove_dc = array, method, remove_dc
        self._grid = ScanGrid(array)

    def detect(self, subspace: Subspace) -> list[Detection]:
        manifold = Manifold(self._array, subspace.response)
        subspace = self._settled(subspace, manifold)
        if self._method == "ml" and suits_baselines(subspace):
            return BaselineFit(self._grid, self._array.sky, subspace).detections()
        if not len(subspace.vectors):
            return []
        spikes = Spikes(subspace)
        if self._method == "ml":
            fit, vouched = Search(self._grid, manifold, spikes).run()
        else:
            points, vouched = self._peaks(manifold, spikes)
            fit = Fit(spikes.evidence(manifold, moving=False), points, 0 * points)
        return describe_sources(fit, spikes, vouched)

    def spectrum(self, subspace: Subspace) -> np.ndarray:
        """The spectrum in dB on the grid of `spectrum_directions`; NaN beyond the horizon."""
        power = np.zeros(self._grid.points.shape[:2], np.float32)
        manifold = Manifold(self._array, subspace.response)
        subspace = self._settled(subspace, manifold)
        if len(subspace.vectors):
            power = self._grid.power(self._beam_vectors(Spikes(subspace)) * manifold.taper)
        level = 1 + power if self._method == "bartlett" else 1 / np.maximum(1 - power, 1e-6)
        visible = np.linalg.norm(self._grid.points, axis=-1) <= 1 + 1e-9
        return np.where(visible, 10 * np.log10(level), np.float32("nan"))

    def _settled(self, subspace: Subspace, manifold: Manifold) -> Subspace:
        subspace = self._trimmed(subspace, manifold)
        return without_offset(subspace, self._grid, manifold) if self._remove_dc else subspace

    def _trimmed(self, subspace: Subspace, manifold: Manifold) -> Subspace:
        """Keep the eigenvector just under the threshold only if it looks like a plane wave."""
        rank = subspace.rank
        if subspace.sources is not None or len(subspace.vectors) <= rank:
            return subspace
        if (
            np.count_nonzero(subspace.response) >= _MANY_NODES
            and subspace.values[rank] > 0.9 * subspace.threshold
            and self._grid.power(subspace.vectors[rank:] * manifold.taper).max() > LEAST_SHARE
        ):
            rank += 1
        activity = subspace.activity[:, :rank, :rank]
        return replace(subspace, rank=rank, vectors=subspace.vectors[:rank], activity=activity)

    def _beam_vectors(self, spikes: Spikes) -> np.ndarray:
        """With the noise eigenvalues made equal, each spectrum rises with some Σ w |uᴴa|²."""
        subspace, excess = spikes.subspace, np.maximum(spikes.levels - 1, 1e-9)
        if self._method in ("ml", "music"):
            return subspace.vectors[: subspace.sources]
        weights = excess if self._method == "bartlett" else excess / (excess + 1)
        return subspace.vectors * np.sqrt(weights)[:, None]

    def _peaks(self, manifold: Manifold, spikes: Spikes) -> tuple[np.ndarray, int]:
        subspace, sky = spikes.subspace, self._array.sky
        wanted = subspace.sources or min(subspace.rank, subspace.max_sources)
        vectors = self._beam_vectors(spikes)
        coarse, _ = self._grid.peaks(self._grid.power(vectors * manifold.taper), wanted + 2)
        if not len(coarse):
            return coarse, 0
        # Starting to each side as well finds two peaks that share one cell of the grid.
        nudges = 0.3 * np.diag(np.minimum(sky.beamwidths, 0.3))
        starts = (coarse[:, None] + np.vstack([nudges, -nudges])).reshape(-1, sky.rank)
        if sky.rank == 3:
            starts /= np.linalg.norm(starts, axis=1, keepdims=True)
        points, heights = climb(manifold, vectors, starts)
        kept = points[:0]
        for point in points[np.argsort(-heights)]:
            if len(kept) < wanted and (sky.beams(kept - point) > _SAME_PEAK_BEAMS).all():
                kept = np.vstack([kept, point])
        # A peak is a source if its steering vector lies in the span of the true eigenvectors.
        signal = subspace.vectors[: subspace.rank]
        real = (abs(manifold.steering(kept).conj() @ signal.T) ** 2).sum(axis=1) > 0.3
        extra = kept[~real] if subspace.sources else kept[:0]
        return np.vstack([kept[real], extra]), int(real.sum())
