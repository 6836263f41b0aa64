"""From a subspace to detections and a spectrum, by the chosen method."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.results import Detection
from capastream.dsp.doa import bartlett, capon, music
from capastream.dsp.doa.aliases import aliases_of, with_aliases
from capastream.dsp.doa.covariance_fitting import CovarianceFit, suits_covariance_fit
from capastream.dsp.doa.dc_removal import without_offset
from capastream.dsp.doa.deaf_nodes import without_deaf_nodes
from capastream.dsp.doa.error_bars import reweighted
from capastream.dsp.doa.order_selection import Courses, OrderSelection, Selection
from capastream.dsp.doa.peak_selection import select_peaks
from capastream.dsp.doa.report import Source, describe_sources, ranked_detections
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.manifold.general import manifold_of, unit_rows
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.diffuse_noise import noise_of
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError

log = logging.getLogger(__name__)

Method = Literal["ml", "music", "bartlett", "capon"]
_FORMULAS = {"ml": music, "music": music, "bartlett": bartlett, "capon": capon}
MISFIT_WARNING = (
    "misfit: the array's model cannot explain a strong signal, so directions may be wrong. Likely "
    "causes are a stale or missing calibration, a wrong channel order or count, a wrong frequency "
    "or geometry, too wide a band, reflections, a near source, or too many sources"
)


def check_method(method: str, near_field: bool = False) -> None:
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; use one of {', '.join(get_args(Method))}")
    if near_field and method != "ml":
        raise InputError(f"`near_field=` needs the method 'ml', and not {method!r}")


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


@dataclass(frozen=True)
class Findings:
    detections: list[Detection]
    flags: list[str]


class DirectionEstimator:
    """The method "ml" is MUSIC refined by maximum likelihood; the others are plain peaks."""

    def __init__(
        self, array: Array, method: Method = "ml", remove_dc: bool = True, near_field: bool = False
    ) -> None:
        check_method(method, near_field)
        self._array, self._method = array, method
        self._remove_dc, self._near_field = remove_dc, near_field
        self._grid, self._formula = ScanGrid(array), _FORMULAS[method]
        self._last: tuple[object, Manifold] | None = None
        self._flags: list[str] = []
        self._courses: tuple[int, Courses] | None = None
        """Those of the last moving fit, and where its window ended."""

    def detect(self, subspace: Subspace) -> Findings:
        if not subspace.noise:
            return Findings([], [])
        sources, flags = self.sources(subspace)
        if "misfit" in flags and "misfit" not in self._flags:
            log.warning(MISFIT_WARNING)
        self._flags = flags
        found = ranked_detections(self._array.sky, sources)
        return Findings(found[: subspace.sources or subspace.max_sources], flags)

    def sources(self, subspace: Subspace) -> tuple[list[Source], list[str]]:
        """As points of the sky, with the flags that the fit raises."""
        manifold = self._manifold(subspace)
        subspace = self._settled(subspace, manifold)
        # Baselines mean something only for plane waves on ideal nodes.
        plain = type(manifold) is Manifold and not self._near_field
        if self._method == "ml" and plain and suits_covariance_fit(subspace):
            return CovarianceFit(manifold, subspace).sources(), []
        return self._fitted(subspace, manifold)

    def spectrum(self, subspace: Subspace) -> np.ndarray:
        """The spectrum in dB on the grid of `spectrum_directions`; NaN beyond the horizon."""
        power = np.zeros(self._grid.points.shape[:2], np.float32)
        if subspace.noise:
            manifold = self._manifold(subspace)
            power = manifold.beam_power(self._beams(SpikedModel(self._settled(subspace, manifold))))
        visible = np.linalg.norm(self._grid.points, axis=-1) <= 1 + 1e-9
        return np.where(visible, 10 * np.log10(self._formula.spectrum(power)), np.float32("nan"))

    def _manifold(self, subspace: Subspace) -> Manifold:
        key = subspace.response.tobytes(), subspace.diffuse
        if self._last is None or self._last[0] != key:
            noise = noise_of(self._array, subspace.response, subspace.diffuse)
            self._last = key, manifold_of(self._array, subspace.response, self._grid, noise)
        return self._last[1]

    def _settled(self, subspace: Subspace, manifold: Manifold) -> Subspace:
        # One snapshot is all mean.
        centre = self._remove_dc and sum(subspace.counts) > 1
        return without_offset(subspace, manifold) if centre else subspace

    def _fitted(self, subspace: Subspace, manifold: Manifold) -> tuple[list[Source], list[str]]:
        def select_without(deaf: np.ndarray) -> Selection:
            rest = replace(
                subspace,
                response=subspace.response * ~deaf,
                vectors=unit_rows(subspace.vectors * ~deaf),
            )
            return self._selected(
                SpikedModel(rest), Manifold(self._array, rest.response, self._grid)
            )

        if not len((spiked := SpikedModel(subspace)).vectors):
            return [], []
        selection = whole = self._selected(spiked, manifold)
        if type(manifold) is Manifold and subspace.level_noise:
            selection = without_deaf_nodes(whole, select_without)
        fit, test, best = selection.fit, selection.test, self._method == "ml"
        flags = ["dead_channel"] * (selection is not whole) + ["misfit"] * test.misfits(fit)
        self._courses = None
        if not len(fit.points):
            return [], flags
        if fit.weighted_subspace.moving and fit.manifold is manifold:
            self._courses = subspace.edges[-1], Courses(fit.points, fit.rates)
        if best:
            fit, aliases = with_aliases(reweighted(fit, selection.spiked, test), test)
        else:
            aliases = aliases_of(fit, test)
        selection = dataclasses.replace(selection, fit=fit)
        return describe_sources(selection, aliases, ranged=self._near_field, at_optimum=best), flags

    def _selected(self, spiked: SpikedModel, manifold: Manifold) -> Selection:
        if self._method == "ml":
            expected = self._expected(spiked.subspace)
            return OrderSelection(manifold, spiked, self._near_field, expected).run()
        return select_peaks(manifold, spiked, self._beams(spiked))

    def _expected(self, subspace: Subspace) -> Courses | None:
        if self._courses is None:
            return None
        (last_stop, (points, rates)), (start, *_, stop) = self._courses, subspace.edges
        windows = (stop - last_stop) / (stop - start)
        if not 0 < windows <= 1:
            return None
        return Courses(self._array.sky.confine(points + windows * rates), rates)

    def _beams(self, spiked: SpikedModel) -> np.ndarray:
        snrs = np.maximum(spiked.levels - 1, 1e-9)
        return self._formula.beams(spiked.vectors, snrs, spiked.subspace.sources)
