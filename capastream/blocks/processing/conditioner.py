import logging
from collections.abc import Iterator
from numbers import Complex
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.calibration import Calibration, suits
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._flag_spans import with_clipped, without_clipped
from capastream.dsp.conditioning.channel_correction import ChannelCorrector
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
    adjustable = ("calibration",)

    def __init__(self) -> None:
        self._gains: tuple[tuple[float, float], ...] | None = None
        self._next_index, self._recalibrated = 0, False

    def configure(self, stream: Stream) -> None:
        self._corrector = self._correcting(stream, self._gains)
        self._output = Stream.of(self._corrector.output, stream.stated_rate)

    def adjust(self, **settings: Any) -> int:
        """`calibration` is each node's gain, as a complex number or a (real, imaginary) pair.

        It can also be a calibration file's content, whose wavelength must then be the stream's.
        """
        given, wavelength = settings["calibration"], None
        if isinstance(given, dict):
            calibration = convert(given, Calibration)
            if calibration.noise is not UNSET:
                raise InputError("measured noise can be loaded only at the start")
            given, wavelength = calibration.gains, calibration.wavelength
        pairs = [(float(g.real), float(g.imag)) if isinstance(g, Complex) else g for g in given]
        gains = convert(pairs, tuple[tuple[float, float], ...])
        if self._stream is not None:
            if wavelength is not None:
                _check_frequency(self._stream.array, wavelength)
            self._corrector, self._recalibrated = self._correcting(self._stream, gains), True
        elif not self.restarted:
            raise InputError("no data has come yet to check the calibration against; try again")
        self._gains = gains
        return self._next_index

    def _correcting(
        self, stream: Stream, gains: tuple[tuple[float, float], ...] | None
    ) -> ChannelCorrector:
        array = stream.array
        if gains is not None:
            array = array.replace(conditioning=replace(array.conditioning, gains=gains))
        return ChannelCorrector(array, stream.full_scale)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        samples, clipped = self._corrector.snapshots(message.samples)
        flags, masked, earlier = without_clipped(message)
        if len(clipped):
            nodes = ", ".join(map(str, np.flatnonzero(np.bincount(clipped[:, 1]))[:8]))
            log.warning("clipping at node %s; lower the front end's gain", nodes)
            clipped[:, 0] += message.index
        if len(earlier):
            clipped = np.unique(np.vstack([earlier, clipped]), axis=0)
        corrected = replace(
            message,
            stream=self._output,
            samples=samples,
            masked=sorted({*masked, *self._corrector.masked}),
            flags=sorted({*flags, *["recalibrated"] * self._recalibrated}),
            clipped=None,
        )
        self._next_index, self._recalibrated = message.index + message.items, False
        yield with_clipped(corrected, clipped)


def _check_frequency(array: Array, wavelength: float) -> None:
    select = array.conditioning.select
    frequency = array.frequency + (select.offset_hz if select else 0)
    if not suits(wavelength, array.speed / frequency):
        raise InputError(
            f"the calibration was made at {array.speed / wavelength:.9g} Hz, and the stream is at "
            f"{frequency:.9g} Hz; calibrate again at this frequency"
        )
