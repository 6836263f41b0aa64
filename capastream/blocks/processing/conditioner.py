import logging
from collections.abc import Iterator
from numbers import Complex
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.calibration import Calibration, suits, warn_if_far
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._flag_spans import with_clipped, without_clipped
from capastream.dsp.channelizer.coverage import Coverage
from capastream.dsp.common.jit import preload
from capastream.dsp.conditioning.channel_correction import ChannelCorrector
from capastream.dsp.conditioning.delay_correction import DelayCorrector
from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.textfile import convert

log = logging.getLogger(__name__)


class Conditioner(Block):
    """Applies the array's `Conditioning` and finds clipping: `Snapshots` in and out.

    It has no arguments, since the array comes with the stream. A new `calibration` can be given
    through `Flowgraph.adjust`.
    """

    accepts = Snapshots
    emits = Snapshots
    _follows_one_stream = True
    _skips_unusable_streams = True
    adjustable = ("calibration",)

    _coverage: Coverage | None = None
    """What the blocks that follow listen to, if that is more than one frequency."""

    def __init__(self) -> None:
        self._calibration: dict[str, Any] = {}
        self._next_index, self._recalibrated = 0, False

    def _load(self) -> None:
        preload("conditioning")

    def configure(self, stream: Stream) -> None:
        self._correct(stream, self._calibration)
        output = Stream.of(self._corrector.output, stream.stated_rate)
        self._output = replace(stream, geometry=output.geometry, full_scale=None)

    def adjust(self, **settings: Any) -> int:
        """`calibration` is each node's gain, as a complex number or a (real, imaginary) pair.

        It can also be a calibration file's content, whose wavelength must then be the stream's.
        """
        given, stream = settings["calibration"], self._stream
        steps: dict[str, Any] = {"delays": (), "calibrated_hz": None}
        if isinstance(given, dict):
            file = convert(given, Calibration)
            if file.noise or file.noise_spectrum:
                raise InputError("measured noise can be loaded only at the start")
            if stream is not None and not stream.real:
                _check_frequency(stream.array, file.wavelength)
            given, steps = (
                file.gains,
                {"delays": file.delays or (), "calibrated_hz": file.valid_hz or None},
            )
        pairs = [(float(g.real), float(g.imag)) if isinstance(g, Complex) else g for g in given]
        steps["gains"] = convert(pairs, tuple[tuple[float, float], ...])
        if stream is not None:
            self._correct(stream, steps)
            self._recalibrated = True
        elif not self.restarted:
            raise InputError("no data has come yet to check the calibration against; try again")
        self._calibration = steps
        return self._next_index

    def _correct(self, stream: Stream, calibration: dict[str, Any]) -> None:
        steps = replace(stream.array.conditioning, **calibration)
        array = stream.array.replace(conditioning=steps) if calibration else stream.array
        self._delays = DelayCorrector(steps.delays, stream.stated_rate) if steps.delays else None
        self._corrector = ChannelCorrector(array, stream.full_scale, stream.real)
        noise = None if array.noise_spectrum is None else array.noise_spectrum.extent
        for calibrated in filter(None, [steps.calibrated_hz, noise]):
            coverage = self._coverage or Coverage()
            if steps.select is not None:
                coverage = Coverage(select=[(steps.select.offset_hz, steps.select.bandwidth_hz)])
            low, high = coverage.extent(stream.rate, stream.real)
            warn_if_far(calibrated, stream.centre + low, stream.centre + high)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        samples, clipped = self._corrector.snapshots(message.samples)
        flags, masked, earlier = without_clipped(message)
        if len(clipped):
            nodes = ", ".join(map(str, np.flatnonzero(np.bincount(clipped[:, 1]))[:8]))
            log.warning("clipping at node %s; lower the front end's gain", nodes)
            clipped[:, 0] += message.index
        if len(earlier):
            clipped = np.unique(np.vstack([earlier, clipped]), axis=0)
        self._next_index = message.index + message.items
        if self._delays is not None:
            samples, index = self._delays.push(samples, message.index)
            if not len(samples):
                return
            time_ns = None if message.time_ns is None else message.time_of(index)
            # The filter spreads a clipped sample over about as many as it lags by.
            clipped = np.maximum(clipped - [self._delays.lag, 0], [index, 0])
            message = replace(message, index=index, time_ns=time_ns)
        corrected = replace(
            message,
            stream=self._output,
            samples=samples,
            masked=sorted({*masked, *self._corrector.masked}),
            flags=sorted({*flags, *["recalibrated"] * self._recalibrated}),
            clipped=None,
            clipping_channels=self._corrector.nodes_of(message.clipping_channels),
        )
        self._recalibrated = False
        yield with_clipped(corrected, clipped)


def _check_frequency(array: Array, wavelength: float) -> None:
    select = array.conditioning.select
    frequency = array.frequency + (select.offset_hz if select else 0)
    if not suits(wavelength, array.speed / frequency):
        raise InputError(
            f"the calibration was made at {array.speed / wavelength:.9g} Hz, and the stream is at "
            f"{frequency:.9g} Hz; calibrate again at this frequency"
        )
