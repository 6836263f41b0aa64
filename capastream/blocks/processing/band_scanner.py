from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from capastream.blocks.messages import BandPower, Stream, Update
from capastream.blocks.processing._dead_nodes import disconnected_in_signals
from capastream.blocks.processing.scanner import Scanner, warn_of_doubts
from capastream.blocks.window_messages import BandSubspaces
from capastream.dsp.common.jit import preload
from capastream.dsp.wideband.band_estimator import BandEstimator


class BandScanner(Scanner):
    """Finds each signal's directions: `BandSubspaces` in, an `Update` of detections out."""

    accepts = BandSubspaces

    def __init__(
        self, *, spectrum: bool | float, min_snr_db: float | None, near_field: bool
    ) -> None:
        super().__init__(spectrum, min_snr_db)
        self._near_field = near_field

    def _load(self) -> None:
        preload("doa", "manifold", "subspace", "wideband", "scipy.fft", "scipy.linalg")

    def configure(self, stream: Stream) -> None:
        self._estimator = BandEstimator(stream.array, self._near_field)
        warn_of_doubts(stream, by_frequency=True)

    def _disconnected(self, window: BandSubspaces) -> list[int]:
        bins = window.window.bins
        assert bins is not None
        in_all = np.flatnonzero(self._estimator._deaf(bins)).tolist()
        return in_all or disconnected_in_signals(bins)

    def work(self, message: BandSubspaces) -> Iterator[Update]:
        window = message.window
        update = self._update(message, self._estimator.detect(window))
        if self._spectrum_is_due():
            levels = (10 * np.log10(np.maximum(window.power, 1e-30))).astype(np.float32)
            band = BandPower(*window.extent, levels)
            update = replace(update, spectrum=self._estimator.spectrum(window), band=band)
        yield update
