import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from capastream.blocks.messages import Stream, Update
from capastream.blocks.window_messages import Eigenfunctions
from capastream.dsp.common.flags import merged
from capastream.dsp.doa.estimator import DirectionEstimator, Method, check_method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

_PATTERN_BANDWIDTH = 0.05


def warn_of_doubts(stream: Stream) -> None:
    """Say what would make results wrong without their showing it."""
    warn_if_aliased(stream.array)
    array = stream.array
    if array.pattern and abs(array.frequency / array.pattern.frequency - 1) > _PATTERN_BANDWIDTH:
        log.warning(
            "the array's response was given at %.9g Hz, and is being used at %.9g Hz",
            array.pattern.frequency,
            array.frequency,
        )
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
    _takes_turns = True
    adjustable = ("min_snr_db",)

    def __init__(
        self,
        method: Method = "ml",
        *,
        spectrum: bool | float = False,
        remove_dc: bool = True,
        min_snr_db: float | None = None,
        near_field: bool = False,
    ) -> None:
        check_method(method, near_field)
        check_numbers(spectrum=None if isinstance(spectrum, bool) else spectrum)
        self._method, self._remove_dc, self._near_field = method, remove_dc, near_field
        self._spectrum_every = (
            (0.0 if spectrum else None) if isinstance(spectrum, bool) else spectrum
        )
        self._spectrum_due = -math.inf
        self._stop: int | None = None
        self.adjust(min_snr_db=min_snr_db)

    def adjust(self, **settings: Any) -> int:
        least = settings["min_snr_db"]
        if least is not None and not (isinstance(least, int | float) and math.isfinite(least)):
            raise InputError(f"min_snr_db must be a number of decibels, not {least!r}")
        self._least_snr = -math.inf if least is None else least
        return self._stop or 0

    def configure(self, stream: Stream) -> None:
        self._estimator = DirectionEstimator(
            stream.array, self._method, self._remove_dc, self._near_field
        )
        warn_of_doubts(stream)

    def work(self, message: Eigenfunctions) -> Iterator[Update]:
        subspace = message.subspace

        def over_noise(level: float) -> float:
            return 10 * math.log10(max(level / subspace.noise, 1e-6))

        spectrum = None
        if self._spectrum_every is not None and (now := time.monotonic()) >= self._spectrum_due:
            spectrum, self._spectrum_due = (
                self._estimator.spectrum(subspace),
                now + self._spectrum_every,
            )
        after_restart, self._stop = self._stop is None and self.restarted, subspace.edges[-1]
        findings = self._estimator.detect(subspace)
        found = [each for each in findings.detections if each.snr_db >= self._least_snr]
        yield replace(
            message.to_update(found),
            flags=merged(subspace.flags, findings.flags, ["gap"] * after_restart),
            eigenvalues_db=[over_noise(value) for value in subspace.values.tolist()],
            threshold_db=over_noise(subspace.threshold) if subspace.noise else None,
            spectrum=spectrum,
        )
