import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.blocks.messages import BandPower, Stream, Update
from capastream.blocks.window_messages import Eigenfunctions
from capastream.dsp.channelizer.coverage import widest_bin
from capastream.dsp.common.flags import merged
from capastream.dsp.common.jit import preload
from capastream.dsp.detection.estimator import DirectionEstimator, Method, check_method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

_PATTERN_BANDWIDTH = 0.05


def warn_of_doubts(stream: Stream, by_frequency: bool = False) -> None:
    """Say what would make results wrong without their showing it."""
    if not by_frequency:  # Across a band, one bin's aliases are not the next one's.
        warn_if_aliased(stream.array)
    array = stream.array
    if array.pattern and abs(array.frequency / array.pattern.frequency - 1) > _PATTERN_BANDWIDTH:
        log.warning(
            "the array's response was given at %.9g Hz, and is being used at %.9g Hz",
            array.pattern.frequency,
            array.frequency,
        )
    if not by_frequency and (stream.stated_rate or 0) > widest_bin(array):
        log.warning(
            "a signal wider than %.3g Hz squints on this array, and may split or shift; the rate "
            "is %.3g, so give its `band=`",
            widest_bin(array),
            stream.rate,
        )


def warn_if_rate_is_assumed(stream: Stream) -> None:
    if stream.stated_rate is None:
        log.warning(
            "the input states no rate, so times assume %g snapshots a second; give it with `rate=`",
            stream.rate,
        )


class MusicScanner(Block):
    """Finds the directions in each window: `Eigenfunctions` in, an `Update` of detections out.

    Parameters
    ----------
    method : "ml", "music", "bartlett" or "capon"
        The first is MUSIC refined by maximum likelihood. The others are their spectra's plain
        peaks.
    spectrum : bool or float
        Whether every update has the spectrum, or the seconds between those that do.
    remove_dc : bool
        Whether to take the receivers' DC offsets out.
    min_snr_db : float, optional
        Weaker detections are left out.
    near_field : bool
        Whether to fit each source's range too.
    """

    accepts = Eigenfunctions
    emits = Update
    _skips_unusable_streams = True
    _takes_turns = True
    adjustable: tuple[str, ...] = ("min_snr_db",)

    def __init__(
        self,
        method: Method = "ml",
        *,
        spectrum: bool | float = False,
        remove_dc: bool = True,
        min_snr_db: float | None = None,
        near_field: bool = False,
    ) -> None:
        check_method(method, near_field, remove_dc)
        check_numbers(spectrum=None if isinstance(spectrum, bool) else spectrum)
        self._method, self._remove_dc, self._near_field = method, remove_dc, near_field
        self._spectrum_every = (
            (0.0 if spectrum else None) if isinstance(spectrum, bool) else spectrum
        )
        self._spectrum_due = -math.inf
        self._stop: int | None = None
        self.adjust(min_snr_db=min_snr_db)

    def _load(self) -> None:
        preload(
            "detection", "doa", "manifold", "scipy.linalg", "scipy.sparse.csgraph", "scipy.special"
        )

    def configure(self, stream: Stream) -> None:
        self._estimator = DirectionEstimator(
            stream.array, self._method, self._remove_dc, self._near_field
        )
        self._array_is_checked = self._rate_is_checked = False

    def adjust(self, **settings: Any) -> int:
        least = settings["min_snr_db"]
        if least is not None and not (isinstance(least, int | float) and math.isfinite(least)):
            raise InputError(f"min_snr_db must be a number of decibels, not {least!r}")
        self._least_snr = -math.inf if least is None else least
        return self._stop or 0

    def work(self, message: Eigenfunctions) -> Iterator[Update]:
        subspace, stream = message.subspace, message.stream
        if not self._array_is_checked:  # That can be slow, so it does not wait for a whole window.
            warn_of_doubts(stream, by_frequency=subspace.band is not None)
            self._array_is_checked = True
        if subspace.partial:
            self._estimator.begin(subspace)
            return
        if not self._rate_is_checked:
            warn_if_rate_is_assumed(stream)
            self._rate_is_checked = True
        after_restart, self._stop = self._stop is None and self.restarted, message.stop
        findings = self._estimator.detect(subspace)
        found = [each for each in findings.detections if each.snr_db >= self._least_snr]
        if (width := stream.bandwidth_hz) is not None:
            found = [replace(d, frequency_hz=stream.centre, bandwidth_hz=width) for d in found]
        yield replace(
            message.to_update(found),
            flags=merged(message.flags, findings.flags, ["gap"] if after_restart else []),
            dead_nodes=sorted({*message.dead_nodes, *findings.dead_nodes}),
            **self._displays(subspace),
        )

    def _displays(self, subspace: Subspace) -> dict[str, Any]:
        """The fields of an update that only a display needs."""
        fields, band, now = dict[str, Any](), subspace.band, time.monotonic()
        if band is None and len(subspace.noise):
            values, noise = (
                [*subspace.values[0].tolist(), subspace.thresholds[0]],
                subspace.noise[0],
            )
            *levels, threshold = (10 * math.log10(max(each / noise, 1e-6)) for each in values)
            fields = {"eigenvalues_db": levels, "threshold_db": threshold}
        if self._spectrum_every is not None and now >= self._spectrum_due:
            self._spectrum_due = now + self._spectrum_every
            fields["spectrum"] = self._estimator.spectrum(subspace)
            if band is not None:
                power = (10 * np.log10(np.maximum(band.power, 1e-30))).astype(np.float32)
                fields["band"] = BandPower(*band.extent, power)
        return fields
