import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from capastream.blocks.messages import Eigenfunctions, Stream, Update, with_gap
from capastream.dsp.doa.estimator import DirectionEstimator, Method, check_method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.errors import InputError
from capastream.runtime.block import Block

log = logging.getLogger(__name__)


def warn_of_doubts(stream: Stream) -> None:
    """Say what would make results wrong without their showing it."""
    warn_if_aliased(stream.array)
    if stream.stated_rate is None:
        log.warning(
            "the input states no rate, so times assume %g snapshots a second; give it with --rate",
            stream.rate,
        )


class MusicScanner(Block):
    """Finds the directions in each window, leaving out any under `min_snr_db`.

    `spectrum` adds the spectrum to every update, or as a number, to one in that many seconds.
    """

    accepts = Eigenfunctions
    emits = Update
    adjustable = ("min_snr_db",)

    def __init__(
        self,
        method: Method = "ml",
        *,
        spectrum: bool | float = False,
        remove_dc: bool = True,
        min_snr_db: float | None = None,
    ) -> None:
        check_method(method)
        self._method, self._remove_dc = method, remove_dc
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
        self._estimator = DirectionEstimator(stream.array, self._method, self._remove_dc)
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
        yield Update(
            stream=message.stream,
            time_ns=message.time_ns,
            arrived_ns=message.arrived_ns,
            start=subspace.edges[0],
            stop=subspace.edges[-1],
            flags=with_gap(subspace.flags) if after_restart else subspace.flags,
            detections=[d for d in self._estimator.detect(subspace) if d.snr_db >= self._least_snr],
            eigenvalues_db=[over_noise(value) for value in subspace.values.tolist()],
            threshold_db=over_noise(subspace.threshold) if subspace.noise else None,
            spectrum=spectrum,
        )
