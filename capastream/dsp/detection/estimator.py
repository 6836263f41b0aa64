"""From a subspace to detections and a spectrum."""

import dataclasses
import logging
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.channelizer.channelizer import CROWDED_WARNING, Band
from capastream.dsp.channelizer.coverage import MAX_SIGNALS, Pair
from capastream.dsp.common.flags import merged
from capastream.dsp.common.results import Detection
from capastream.dsp.detection.ambiguity import carried_over, with_rivals
from capastream.dsp.detection.candidates import GRID_FLOOR
from capastream.dsp.detection.crowding import checked_for_crowding
from capastream.dsp.detection.glrt import LikelihoodRatioTest
from capastream.dsp.detection.motion import fixed_or_moving
from capastream.dsp.detection.receiver_faults import dead_nodes, offset_source
from capastream.dsp.detection.report import Source, describe, ranked_detections
from capastream.dsp.detection.selection import Search, Selection
from capastream.dsp.detection.skirts import without_skirts
from capastream.dsp.detection.spread import with_spreads
from capastream.dsp.doa import bartlett, capon, music
from capastream.dsp.doa.cells import MEAN, UNUSED, Cells, window_cells
from capastream.dsp.doa.peaks import highest_peaks
from capastream.dsp.doa.wsf import Budget, Fit, Problem
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.manifold import Manifold, Scans
from capastream.dsp.manifold.near_field import Wavefronts
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError, check_switches

log = logging.getLogger(__name__)

Method = Literal["ml", "music", "bartlett", "capon"]
_FORMULAS = {"ml": music, "music": music, "bartlett": bartlett, "capon": capon}
MISFIT_WARNING = (
    "misfit: the array's model cannot explain a strong signal, so directions may be wrong. Likely "
    "causes are a stale or missing calibration, a wrong channel order or count, a wrong frequency "
    "or geometry, too wide a band, reflections, a near source, or too many sources"
)
BUDGET = 100
"""Fit evaluations for each signal in an update that starts from the last one's model."""
SEARCH_BUDGET = 10
"""So many a window may go to searches that add no source, unless the rank rises."""
COLD_BUDGET_PER_SOURCE = 20
"""An update that starts from nothing has so many more for each of `max_sources`."""


def check_method(method: str, near_field: bool = False, remove_dc: bool = True) -> None:
    if not isinstance(method, str) or method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; use one of {', '.join(get_args(Method))}")
    check_switches(near_field=near_field, remove_dc=remove_dc)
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


@dataclass
class Findings:
    detections: list[Detection] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    dead_nodes: list[int] = field(default_factory=list)


class _Model(NamedTuple):
    """One signal's sources, as the next window starts from them."""

    channel: Pair | None
    paths: np.ndarray
    wavefronts: Wavefronts | None
    unfinished: bool
    searched_rank: int
    search_credit: float
    """A token bucket, in windows' worth of the `SEARCH_BUDGET`. No search starts in debt."""
    is_first: bool = False
    """Whether it is from part of the first window, which still gets a whole first search."""
    unique: np.ndarray | None = None
    """Behind a combiner: which sources were shown to have no alias."""


class DirectionEstimator:
    """Give it a stream's windows in order. For a band, `array` is tuned to the highest frequency.

    The method "ml" searches and fits. The others test the plain peaks of one bin's spectrum.
    """

    def __init__(
        self, array: Array, method: Method = "ml", remove_dc: bool = True, near_field: bool = False
    ) -> None:
        check_method(method, near_field, remove_dc)
        if method != "ml":
            array.check_no_combiner(f"the method {method!r}")
        self._array, self._method, self._remove_dc = array, method, remove_dc
        self._scans = Scans(array)
        self._wavefronts = Wavefronts(array, reported=True) if near_field else None
        self._last_manifold: tuple[bytes, Manifold] | None = None
        self._models: list[_Model] = []
        self._stop, self._misfitted = 0, False
        self.evaluations = 0
        """Of a fit, in all windows so far: the measure of work that the budget bounds."""

    def detect(self, subspace: Subspace) -> Findings:
        if subspace.looks is not None and self._method != "ml":
            raise InputError(f"pilots need the method 'ml', and not {self._method!r}")
        previous, self._models = self._predicted(subspace), []
        findings, fits = self._found(subspace, previous)
        if dead := dead_nodes(self._array, subspace, fits):
            if (rest := subspace.without(dead)) is not subspace:
                self._models = []
                findings, _ = self._found(rest, previous)
            findings.dead_nodes, findings.flags = dead, ["dead_channel", *findings.flags]
        if "misfit" in findings.flags and not self._misfitted:
            log.warning(MISFIT_WARNING)
        self._stop, self._misfitted = subspace.edges[-1], "misfit" in findings.flags
        return findings

    def begin(self, subspace: Subspace) -> None:
        """Take the start of the first window, whose model then spares that most of its search."""
        previous, self._models = self._predicted(subspace), []
        self._found(subspace, previous)
        self._models = [each._replace(search_credit=1.0, is_first=True) for each in self._models]
        self._stop = subspace.edges[-1]

    def spectrum(self, subspace: Subspace) -> np.ndarray:
        """In dB on the grid of `spectrum_directions`, and NaN beyond the horizon.

        For a band it is the mean of a signal's bins, and the highest of the signals.
        """
        points, formula = self._scans.grid.points, _FORMULAS[self._method]
        levels = np.zeros(points.shape[:2], np.float32)
        if subspace.vectors.size:
            cells = self._cells(subspace)
            groups, filled = _groups(subspace), cells.ranks > 0
            scale = 1 - GRID_FLOOR * (subspace.band is not None or subspace.looks is not None)
            for group in np.unique(groups[filled] if subspace.band else groups):
                places = np.flatnonzero((groups == group) & (filled | (subspace.band is None)))
                powers = (
                    cells.manifold.beam_power(self._beams(cells, place, subspace), place)
                    for place in places.tolist()
                )
                total = sum(np.log10(formula.spectrum(scale * power)) for power in powers)
                np.maximum(levels, 10 * total / len(places), out=levels)
        return np.where(np.linalg.norm(points, axis=-1) <= 1 + 1e-9, levels, np.float32("nan"))

    def _cells(self, subspace: Subspace) -> Cells:
        band, noise, transforms = subspace.band, subspace.noise_estimate, subspace.transforms
        key = noise.response.tobytes() + (
            b"" if transforms is None else transforms[0, 0].tobytes() + transforms[0, -1].tobytes()
        )
        changing = band is not None or subspace.looks is not None
        if changing or self._last_manifold is None or self._last_manifold[0] != key:
            scales, interference = None, None
            if subspace.looks is not None:
                scales, interference = np.ones(len(subspace.ranks)), subspace.looks.interference
            if band is not None and band.moments is not None:
                # A bin is steered at the centre of its strongest signal's power.
                offsets = band.moments[:, 0, 0, 0].real.clip(-band.widths, band.widths)
                scales = (band.frequencies + offsets) / self._array.frequency
            manifold = Manifold(self._scans, noise.response, transforms, scales, interference)
            self._last_manifold = key, manifold.with_wavefronts(self._wavefronts)
        return window_cells(subspace, self._last_manifold[1], self._remove_dc)

    def _beams(self, cells: Cells, place: int, subspace: Subspace) -> np.ndarray:
        used = np.flatnonzero(cells.kinds[place])
        used = used[np.argsort(-cells.powers[place, used], kind="stable")]
        vectors, powers = cells.vectors[place, used], cells.powers[place, used]
        if (cells.kinds[place] == MEAN).any():  # The mean is not orthogonal to the eigenvectors.
            _, sizes, vectors = np.linalg.svd(vectors * np.sqrt(powers)[:, None], False)
            powers = sizes**2
        return _FORMULAS[self._method].beams(vectors, powers, subspace.sources)

    def _predicted(self, subspace: Subspace) -> list[_Model]:
        """The last models, moved on to this window, where it overlaps theirs or continues them."""
        (start, *_, stop), models = subspace.edges, []
        windows = (stop - self._stop) / (stop - start)
        for model in self._models:
            if 0 < windows < 1 or (windows > 0 and model.unfinished):
                paths = model.paths.copy()
                if paths.shape[2] > 1 and windows <= 1:
                    paths[:, :, 0] += windows * (paths[:, :, 1] + windows * paths[:, :, 2])
                    paths[:, :, 1] += 2 * windows * paths[:, :, 2]
                credit = min(model.search_credit + windows, 1.0)
                models.append(model._replace(paths=paths, search_credit=credit))
        return models

    def _found(self, subspace: Subspace, previous: list[_Model]) -> tuple[Findings, list[Fit]]:
        findings, fits, band = Findings(), list[Fit](), subspace.band
        if not len(subspace.ranks) or (cells := self._cells(subspace)).kinds_present <= {UNUSED}:
            return findings, fits
        channels, false_alarm = _channels(subspace), subspace.false_alarm
        if not (band and band.searched):  # A search has already spent the probability.
            false_alarm /= max(1, len(channels))
        groups, sources = _groups(subspace), dict[int, list[Source]]()
        if band and channels and (subspace.sources or 1) == 1 and self._wavefronts is None:
            sources = self._lone_sources(subspace, cells, false_alarm, fits)
        for group in sorted({*groups.tolist()} - sources.keys()):
            channel = channels[group] if channels else None
            own = cells.of_bins(np.flatnonzero(groups == group)[None]) if channels else cells
            start = next((each for each in previous if _overlap(each.channel, channel)), None)
            is_cold = start is None or start.is_first
            budget = Budget(BUDGET + is_cold * COLD_BUDGET_PER_SOURCE * subspace.max_sources)
            rank = own.rank + (len(own.beams.snrs) if own.beams else 0)
            if own.are_looks:  # A new source shows in one more look at each hop.
                rank = int(own.ranks.sum())
            credit = start.search_credit if start else 1.0
            grow = True
            if start is not None and credit < 0 and rank <= start.searched_rank:
                grow, rank = False, start.searched_rank
            selection = self._selected(subspace, own, false_alarm, start, budget, grow)
            fit, unfinished = selection.fit, budget.is_spent
            credit = max(credit - selection.spent_in_vain / SEARCH_BUDGET, -1.0)
            wavefronts = fit.cells.manifold.wavefronts
            model = _Model(channel, fit.paths, wavefronts, unfinished, rank, credit)
            if selection.aliases is not None:
                paths, unique = carried_over(selection)
                model = model._replace(paths=paths, unique=unique)
            self._models.append(model)
            described = self._described(selection, subspace)
            sources[group], left_over = checked_for_crowding(described, selection, subspace)
            raised = {
                "misfit": selection.misfit,
                "unconverged": unfinished,
                "underdetermined": bool(selection.undetermined),
            }
            findings.flags = merged(findings.flags, filter(raised.__getitem__, raised), left_over)
            self.evaluations += budget.spent
            fits.append(fit)
        if band and channels:
            found = self._in_channels(sources, band, findings)
        elif channels:
            found = [dataclasses.replace(s, pilot=n) for n, own in sources.items() for s in own]
        else:
            found = sources[0]
        findings.detections = ranked_detections(self._array.sky, found)
        return findings, fits

    def _selected(
        self,
        subspace: Subspace,
        cells: Cells,
        false_alarm: float,
        start: _Model | None,
        budget: Budget,
        grow: bool,
    ) -> Selection:
        def search(cells: Cells) -> Search:
            return Search(cells, false_alarm, subspace.sources, subspace.max_sources, budget)

        if self._method != "ml":
            count = subspace.sources or min(
                int(np.count_nonzero(cells.kinds)), subspace.max_sources
            )
            rows = self._beams(cells, 0, subspace)
            return search(cells).of_peaks(highest_peaks(cells.manifold, rows, count))
        wavefronts = start.wavefronts if start else self._wavefronts
        paths = start.paths if start else np.empty((1, 0, 1, len(cells.manifold.beamwidths)))
        selection = fixed_or_moving(search, subspace, cells, paths, wavefronts, grow)
        if self._array.combiner is None:
            return selection

        def search_from(fit: Fit) -> Selection:
            curved = fit.cells.manifold.wavefronts
            return fixed_or_moving(search, subspace, cells, fit.paths, curved, True)

        unique = paths[0, start.unique, 0] if start else paths[0, :, 0]
        return with_rivals(selection, unique, search_from)

    def _described(self, selection: Selection, subspace: Subspace) -> list[Source]:
        if not selection.fit.count:
            return []
        sources = dict(enumerate(describe(selection, subspace, refine=self._method == "ml")))
        if len(sources) > (subspace.sources or 0):
            sources.pop(offset_source(selection), None)
        for source in selection.undetermined:
            sources.pop(source, None)
        found = with_spreads(selection, subspace, sources)
        found.sort(key=lambda source: (source.measurement is None, -source.snr))
        return found[: subspace.sources or subspace.max_sources]

    def _lone_sources(
        self, subspace: Subspace, cells: Cells, false_alarm: float, fits: list[Fit]
    ) -> dict[int, list[Source]]:
        """Most signals in a radio band are one source in one bin, so they take the search's first
        step together. These are the ones for which it would go no further."""
        groups, manifold = _groups(subspace), cells.manifold
        single = (np.bincount(groups)[groups] == 1) & ~cells.kinds[:, 1:].any(axis=1)
        found: dict[int, list[Source]] = {
            group: [] for group in groups[single & (cells.kinds[:, 0] == 0)].tolist()
        }
        if not len(bins := np.flatnonzero(single & cells.kinds[:, 0].astype(bool))):
            return found
        lone, budget = cells.of_bins(bins[:, None]), Budget(BUDGET)
        starts = manifold.sky.confine(manifold.highest_beams(lone.vectors[:, 0], bins))
        problem = Problem(lone, self._array.tolerance**2 / manifold.channels, budget)
        fit = Fit(problem, starts[:, None, None]).refined()
        test = LikelihoodRatioTest(lone, false_alarm)
        margins = test.margins(test.log_ratios(fit.residuals_without, fit))
        settled = test.explains(fit) & ~test.can_grow(fit) & ((margins > 0) | (lone.ranks == 0))
        sources = describe(Selection(fit, test, margins, 0 * margins), subspace)
        for place in np.flatnonzero(settled).tolist():
            given = subspace.sources and not (subspace.band and subspace.band.searched)
            found[int(groups[bins[place]])] = (
                [sources[place]] if given or margins[place] > 0 else []
            )
        self.evaluations += budget.spent
        fits.append(fit)
        return found

    def _in_channels(
        self, sources: dict[int, list[Source]], band: Band, findings: Findings
    ) -> list[Source]:
        """One source for each transmitter, with the channel that the tracker should look in."""
        found = [(each, band.channels[n]) for n, own in sources.items() for each in own]
        found = without_skirts(found, band, self._array.sky, self._array.frequency)
        if len(channels := list(dict.fromkeys(channel for _, channel in found))) > MAX_SIGNALS:
            log.warning(CROWDED_WARNING)
            found = [each for each in found if each[1] in channels[:MAX_SIGNALS]]
            findings.flags.append("crowded")
        slack = band.searched * band.spacing / 2  # A faint carrier can flit between two bins.
        return [
            dataclasses.replace(
                source,
                measurement=source.measurement
                and replace(
                    source.measurement,
                    channel=(low - slack, high + slack),
                    selected=band.selected_near(low, high),
                ),
            )
            for source, (low, high) in found
        ]


def _groups(subspace: Subspace) -> np.ndarray:
    """The signal that each bin belongs to."""
    if subspace.looks is not None and subspace.looks.pilots is not None:
        return subspace.looks.pilots
    return np.zeros(len(subspace.ranks), int) if subspace.band is None else subspace.band.groups


def _channels(subspace: Subspace) -> list[Pair]:
    """Each signal's frequencies, where there are several. A pilot's number stands in for those."""
    if subspace.looks is not None and subspace.looks.pilots is not None:
        return [(pilot, pilot + 1) for pilot in range(subspace.looks.pilots.max() + 1)]
    return subspace.band.channels if subspace.band else []


def _overlap(first: Pair | None, second: Pair | None) -> bool:
    if first is None or second is None:
        return first is second
    return first[0] < second[1] and second[0] < first[1]
