"""From a subspace to detections and a spectrum, by the chosen method."""

from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.results import Detection
from capastream.dsp.doa import bartlett, capon, music
from capastream.dsp.doa.covariance_fitting import CovarianceFit, suits_covariance_fit
from capastream.dsp.doa.dc_removal import without_offset
from capastream.dsp.doa.order_selection import LEAST_SHARE, OrderSelection
from capastream.dsp.doa.peak_refinement import refine_peaks
from capastream.dsp.doa.report import describe_sources
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.general import manifold_of
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.decomposition import Subspace
from capastream.errors import InputError

Method = Literal["ml", "music", "bartlett", "capon"]
_FORMULAS = {"ml": music, "music": music, "bartlett": bartlett, "capon": capon}
_SAME_PEAK_BEAMWIDTHS = 0.02
# From here on, noise alone never resembles a plane wave.
_MANY_NODES = 200


def check_method(method: str) -> None:
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; use one of {', '.join(get_args(Method))}")


def spectrum_directions(array: Array) -> np.ndarray:
    """Where the points of an update's spectrum lie.

    Parameters
    ----------
    array : Aperture or DiscreteArray

    Returns
    -------
    Unit vectors, (rows, columns, 3).
    """
    return array.sky.directions(ScanGrid(array).points)


class DirectionEstimator:
    """The method "ml" is MUSIC refined by maximum likelihood; the others are plain peaks."""

    def __init__(self, array: Array, method: Method = "ml", remove_dc: bool = True) -> None:
        check_method(method)
        self._array, self._method, self._remove_dc = array, method, remove_dc
        self._grid, self._formula = ScanGrid(array), _FORMULAS[method]
        self._last: tuple[np.ndarray, Manifold] | None = None

    def detect(self, subspace: Subspace) -> list[Detection]:
        manifold = self._manifold(subspace.response)
        subspace = self._settled(subspace, manifold)
        # Baselines mean something only between ideal nodes.
        if self._method == "ml" and type(manifold) is Manifold and suits_covariance_fit(subspace):
            return CovarianceFit(self._grid, self._array.sky, subspace).detections()
        if not len(subspace.vectors):
            return []
        spiked = SpikedModel(subspace)
        if self._method == "ml":
            fit, significant = OrderSelection(manifold, spiked).run()
        else:
            points, significant = self._peaks(manifold, spiked)
            fit = SubspaceFit(spiked.weighted_subspace(manifold, moving=False), points, 0 * points)
        return describe_sources(fit, spiked, significant)

    def spectrum(self, subspace: Subspace) -> np.ndarray:
        """The spectrum in dB on the grid of `spectrum_directions`; NaN beyond the horizon."""
        power = np.zeros(self._grid.points.shape[:2], np.float32)
        manifold = self._manifold(subspace.response)
        subspace = self._settled(subspace, manifold)
        if len(subspace.vectors):
            power = manifold.beam_power(self._beams(SpikedModel(subspace)))
        visible = np.linalg.norm(self._grid.points, axis=-1) <= 1 + 1e-9
        return np.where(visible, 10 * np.log10(self._formula.spectrum(power)), np.float32("nan"))

    def _manifold(self, response: np.ndarray) -> Manifold:
        if self._last is None or not np.array_equal(self._last[0], response):
            self._last = response, manifold_of(self._array, response, self._grid)
        return self._last[1]

    def _settled(self, subspace: Subspace, manifold: Manifold) -> Subspace:
        subspace = self._trimmed(subspace, manifold)
        return without_offset(subspace, manifold) if self._remove_dc else subspace

    def _trimmed(self, subspace: Subspace, manifold: Manifold) -> Subspace:
        """Keep the eigenvector just under the threshold only if it looks like a plane wave."""
        rank = subspace.rank
        if subspace.sources is not None or len(subspace.vectors) <= rank:
            return subspace
        if (
            np.count_nonzero(subspace.response) >= _MANY_NODES
            and subspace.values[rank] > 0.9 * subspace.threshold
            and manifold.beam_power(subspace.vectors[rank:]).max() > LEAST_SHARE
        ):
            rank += 1
        shares = subspace.subwindow_shares[:, :rank, :rank]
        return replace(
            subspace, rank=rank, vectors=subspace.vectors[:rank], subwindow_shares=shares
        )

    def _beams(self, spiked: SpikedModel) -> np.ndarray:
        subspace, snrs = spiked.subspace, np.maximum(spiked.levels - 1, 1e-9)
        return self._formula.beams(subspace.vectors, snrs, subspace.sources)

    def _peaks(self, manifold: Manifold, spiked: SpikedModel) -> tuple[np.ndarray, int]:
        subspace, sky = spiked.subspace, self._array.sky
        wanted = subspace.sources or min(subspace.rank, subspace.max_sources)
        vectors = self._beams(spiked)
        coarse, _ = self._grid.peaks(manifold.beam_power(vectors), wanted + 2)
        if not len(coarse):
            return coarse, 0
        # Starting to each side as well finds two peaks that share one cell of the grid.
        nudges = 0.3 * np.diag(np.minimum(sky.beamwidths, 0.3))
        starts = (coarse[:, None] + np.vstack([nudges, -nudges])).reshape(-1, sky.dimensions)
        if sky.dimensions == 3:
            starts /= np.linalg.norm(starts, axis=1, keepdims=True)
        points, heights = refine_peaks(manifold, vectors, starts)
        kept = points[:0]
        for point in points[np.argsort(-heights)]:
            if (
                len(kept) < wanted
                and (sky.in_beamwidths(kept - point) > _SAME_PEAK_BEAMWIDTHS).all()
            ):
                kept = np.vstack([kept, point])
        # A peak is a source if its steering vector lies in the span of the true eigenvectors.
        signal = subspace.vectors[: subspace.rank]
        real = (abs(manifold.steering(kept).conj() @ signal.T) ** 2).sum(axis=1) > 0.3
        extra = kept[~real] if subspace.sources else kept[:0]
        return np.vstack([kept[real], extra]), int(real.sum())
