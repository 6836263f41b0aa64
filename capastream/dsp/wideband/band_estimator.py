"""From a window's bins to detections, signal by signal."""

import dataclasses
import logging

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.flags import merged
from capastream.dsp.doa.deaf_nodes import DEAF_POWER
from capastream.dsp.doa.estimator import MISFIT_WARNING, Findings
from capastream.dsp.doa.report import Source, ranked_detections
from capastream.dsp.doa.source_test import STRONG
from capastream.dsp.manifold.general import unit_rows
from capastream.dsp.wideband.band_analysis import CROWDED_WARNING, BandWindow
from capastream.dsp.wideband.band_manifold import BandManifold, Scans
from capastream.dsp.wideband.band_report import describe_sources
from capastream.dsp.wideband.band_search import BandSearch
from capastream.dsp.wideband.band_test import BandTest
from capastream.dsp.wideband.bins import Bins
from capastream.dsp.wideband.coverage import MAX_SIGNALS
from capastream.dsp.wideband.lone_sources import lone_sources
from capastream.dsp.wideband.narrow_signals import NarrowSignals
from capastream.dsp.wideband.skirts import without_skirts

log = logging.getLogger(__name__)


class BandEstimator:
    """`array` is tuned to the top of the band."""

    def __init__(self, array: Array, near_field: bool = False) -> None:
        self._array, self._scans, self._near_field = array, Scans(array), near_field
        self._narrow, self._misfitted = NarrowSignals(array), False

    def detect(self, window: BandWindow) -> Findings:
        if (bins := window.bins) is None:
            return Findings([], [])
        flags = []
        if window.level_noise and (deaf := self._deaf(bins)).any():
            vectors, flags = unit_rows(bins.vectors * ~deaf), ["dead_channel"]
            bins = replace(bins, vectors=vectors, response=bins.response * ~deaf)
        signals, raised = self._sources(bins, window)
        if "misfit" in raised and not self._misfitted:
            log.warning(MISFIT_WARNING)
        self._misfitted, sky = "misfit" in raised, self._array.sky
        if not window.channels:
            return Findings(ranked_detections(sky, signals[0]), merged(flags, raised))
        heard = [(each, window.channels[n]) for n, found in signals.items() for each in found]
        heard = without_skirts(heard, window, sky, self._array.frequency)
        if len(channels := list(dict.fromkeys(channel for _, channel in heard))) > MAX_SIGNALS:
            log.warning(CROWDED_WARNING)
            heard = [each for each in heard if each[1] in channels[:MAX_SIGNALS]]
            flags.append("crowded")
        # A faint carrier's stretch can flit between two bins.
        slack = window.searched * bins.spacing / 2
        sources = [_in_channel(each, (low - slack, high + slack)) for each, (low, high) in heard]
        return Findings(ranked_detections(sky, sources), merged(flags, raised))

    def spectrum(self, window: BandWindow) -> np.ndarray:
        """MUSIC's in dB, on the grid of `spectrum_directions`: the highest of the signals'."""
        points = self._scans.grid(1.0).points
        levels = np.zeros(points.shape[:2], np.float32)
        if (bins := window.bins) is not None:
            manifold = BandManifold(self._scans, bins, near_field=False, top=1.0)
            search = BandSearch(BandTest(manifold, window.false_alarm))
            for signal in np.unique(bins.signals[bins.ranks > 0]):
                places = np.flatnonzero((bins.signals == signal) & (bins.ranks > 0))
                np.maximum(levels, search.music(places) / len(places), out=levels)
        visible = np.linalg.norm(points, axis=-1) <= 1 + 1e-9
        return np.where(visible, levels * np.float32(10 / np.log(10)), np.float32("nan"))

    def _sources(self, bins: Bins, window: BandWindow) -> tuple[dict[int, list[Source]], list[str]]:
        """Each signal's, and the flags that any of them raises."""
        found: dict[int, list[Source]] = {}
        chance, flags = window.false_alarm, list[str]()
        if not window.searched:  # A search has already spent the chance of a false alarm.
            chance /= max(1, len(window.channels))
        if window.channels and window.sources in (None, 1) and not self._near_field:
            found = lone_sources(self._scans, bins, chance, window.sources)
        for signal in sorted({*bins.signals.tolist()} - found.keys()):
            manifold = BandManifold(self._scans, bins.of_signals([signal]), self._near_field)
            test = BandTest(manifold, chance)
            narrow = None if self._near_field else self._narrow.sources(test, window)
            found[signal], raised = narrow or _wide_sources(test, window)
            flags += raised
        return found, flags

    def _deaf(self, bins: Bins) -> np.ndarray:
        """The nodes that hear their noise, but none of the sources in several bins."""
        clear, live = (bins.ranks > 0) & (bins.snrs[:, 0] > STRONG), bins.response > 0
        if clear.sum() < 2 or bins.decorrelation is not None or self._array.pattern is not None:
            return np.zeros(len(live), bool)
        heard = np.mean(abs(bins.vectors[clear, 0]) ** 2, axis=0) * (bins.response @ bins.response)
        deaf = live & (heard < DEAF_POWER * bins.response**2)
        return deaf & (2 * deaf.sum() < live.sum()) & (live.sum() - deaf.sum() >= 3)


def _wide_sources(test: BandTest, window: BandWindow) -> tuple[list[Source], list[str]]:
    found = BandSearch(test).run(window.sources, window.max_sources)
    sources = describe_sources(found, test.false_alarm) if len(found.margins) else []
    return sources, ["misfit"] * test.misfits(found.fit)


def _in_channel(source: Source, channel: tuple[float, float]) -> Source:
    measurement = source.measurement and replace(source.measurement, channel=channel)
    return dataclasses.replace(source, measurement=measurement)
