"""A signal that is one bin wide goes to the narrowband estimator, which knows more about paths."""

import dataclasses
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.doa.estimator import DirectionEstimator
from capastream.dsp.doa.report import Source
from capastream.dsp.subspace.subspace import Subspace
from capastream.dsp.wideband.band_analysis import BandWindow
from capastream.dsp.wideband.band_fit import BandFit
from capastream.dsp.wideband.band_report import signal_table
from capastream.dsp.wideband.band_test import BandTest
from capastream.dsp.wideband.coverage import MAX_SIGNALS

# Signals share an estimator while the phase at the farthest node is this near, in radians.
_PHASE = 1e-4


class NarrowSignals:
    def __init__(self, array: Array) -> None:
        self._array = array
        self._step = _PHASE / np.linalg.norm(array.sky.phases, axis=0).max()
        self._estimators = lru_cache(maxsize=MAX_SIGNALS)(self._estimator)

    def _estimator(self, steps: int) -> DirectionEstimator | None:
        """None where the array is so small in wavelengths that it sees another sky."""
        scale, sky = steps * self._step, self._array.sky
        if scale * np.ptp(self._array.positions, axis=0).max() < 0.1 * self._array.wavelength:
            return None
        tuned = self._array.replace(wavelength=self._array.wavelength / scale)
        same = (tuned.sky.dimensions, tuned.sky.sees_below) == (sky.dimensions, sky.sees_below)
        return DirectionEstimator(tuned, remove_dc=False) if same else None

    def sources(self, test: BandTest, window: BandWindow) -> tuple[list[Source], list[str]] | None:
        """Those of the signal under `test`, and its flags; or None if it is no narrow one."""
        bins, rank = test.bins, int(test.bins.ranks[0])
        if len(bins.ranks) > 1 or bins.decorrelation is not None or rank < (window.sources or 1):
            return None
        if not (estimator := self._estimators(round(test.data.first_scales[0, 0] / self._step))):
            return None
        subspace = Subspace(
            edges=[0, 1],
            counts=[1],
            flags=[],
            response=bins.response,
            vectors=bins.vectors[0, :rank],
            values=bins.moments[0, 0].diagonal().real[:rank].copy(),
            subwindow_shares=np.eye(rank, dtype=complex)[None],
            rank=rank,
            noise=1.0,
            snapshots=float(bins.snapshots[0]),
            sources=window.sources,
            max_sources=window.max_sources,
            false_alarm=test.false_alarm,
            level_noise=window.level_noise,
        )
        sources, flags = estimator.sources(subspace)
        if not sources:
            return [], flags
        points = np.array([source.point for source in sources])
        table = signal_table(BandFit(test.data, points, np.arange(len(points))[None]))
        return [
            dataclasses.replace(
                source,
                snr=snr,
                signal=(frequency, width),
                measurement=source.measurement and replace(source.measurement, epoch=epoch),
            )
            for source, (snr, _, epoch, frequency, width) in zip(
                sources, table.tolist(), strict=True
            )
        ], flags
