import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from capastream.blocks.messages import Stream, Update
from capastream.blocks.processing._dead_nodes import disconnected_nodes
from capastream.blocks.window_messages import Eigenfunctions, Windowed
from capastream.dsp.common.flags import merged
from capastream.dsp.common.jit import preload
from capastream.dsp.doa.estimator import DirectionEstimator, Findings, Method, check_method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.dsp.wideband.coverage import widest_bin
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
    if stream.stated_rate is None:
        log.warning(
            "the input states no rate, so times assume %g snapshots a second; give it with `rate=`",
            stream.rate,
        )


class Scanner(Block):
    """What is the same however the directions are found."""

    emits = Update
    _skips_unusable_streams = True
    _takes_turns = True
    adjustable: tuple[str, ...] = ("min_snr_db",)

    def __init__(self, spectrum: bool | float, min_snr_db: float | None) -> None:
        check_numbers(spectrum=None if isinstance(spectrum, bool) else spectrum)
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

    def _spectrum_is_due(self) -> bool:
        if self._spectrum_every is None or (now := time.monotonic()) < self._spectrum_due:
            return False
        self._spectrum_due = now + self._spectrum_every
        return True

    def _update(self, window: Windowed, findings: Findings) -> Update:
        after_restart, self._stop = self._stop is None and self.restarted, window.stop
        found = [each for each in findings.detections if each.snr_db >= self._least_snr]
        if (width := window.stream.bandwidth_hz) is not None:
            centre = window.stream.centre
            found = [replace(each, frequency_hz=centre, bandwidth_hz=width) for each in found]
        flags = merged(window.flags, findings.flags, ["gap"] * after_restart)
        dead = window.dead_nodes
        if "dead_channel" in findings.flags:
            dead = sorted({*dead, *self._disconnected(window)})
        return replace(window.to_update(found), flags=flags, dead_nodes=dead)

    def _disconnected(self, window: Any) -> list[int]:
        """The nodes that the estimator left out, since they have noise but no signal."""
        raise NotImplementedError


class MusicScanner(Scanner):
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
        super().__init__(spectrum, min_snr_db)
        self._method, self._remove_dc, self._near_field = method, remove_dc, near_field

    def _load(self) -> None:
        preload("doa", "manifold", "subspace", "scipy.sparse.csgraph", "scipy.special")

    def configure(self, stream: Stream) -> None:
        self._estimator = DirectionEstimator(
            stream.array, self._method, self._remove_dc, self._near_field
        )
        warn_of_doubts(stream)

    def _disconnected(self, window: Eigenfunctions) -> list[int]:
        manifold = self._estimator._manifold(window.subspace)
        return disconnected_nodes(self._estimator._settled(window.subspace, manifold))

    def work(self, message: Eigenfunctions) -> Iterator[Update]:
        subspace = message.subspace

        def over_noise(level: float) -> float:
            return 10 * math.log10(max(level / subspace.noise, 1e-6))

        spectrum = self._estimator.spectrum(subspace) if self._spectrum_is_due() else None
        yield replace(
            self._update(message, self._estimator.detect(subspace)),
            eigenvalues_db=[over_noise(value) for value in subspace.values.tolist()],
            threshold_db=over_noise(subspace.threshold) if subspace.noise else None,
            spectrum=spectrum,
        )
