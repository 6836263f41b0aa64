import logging
from collections.abc import Iterator
from numbers import Complex
from typing import Any

from msgspec.structs import replace

from capastream.arrays.textfile import convert
from capastream.blocks.messages import Snapshots, Stream
from capastream.dsp.condition import Corrector
from capastream.errors import InputError
from capastream.runtime.block import Block

log = logging.getLogger(__name__)


class Conditioner(Block):
    """Applies the array's channel map, conjugation, mask and calibration, and masks clipping."""

    accepts = Snapshots
    emits = Snapshots
    adjustable = ("calibration",)

    def __init__(self) -> None:
        self._gains: tuple[tuple[float, float], ...] | None = None
        self._next_index, self._recalibrated = 0, False

    def configure(self, stream: Stream) -> None:
        self._corrector = self._correcting(stream, self._gains)
        self._output = Stream.of(self._corrector.output, stream.stated_rate)

    def adjust(self, **settings: Any) -> int:
        """`calibration` is each node's gain, as a complex number or a (real, imaginary) pair."""
        given = [
            (float(g.real), float(g.imag)) if isinstance(g, Complex) else g
            for g in settings["calibration"]
        ]
        gains = convert(given, tuple[tuple[float, float], ...])
        if self._stream is not None:
            self._corrector, self._recalibrated = self._correcting(self._stream, gains), True
        elif not self.restarted:
            raise InputError("no data has come yet to check the calibration against; try again")
        self._gains = gains
        return self._next_index

    def _correcting(
        self, stream: Stream, gains: tuple[tuple[float, float], ...] | None
    ) -> Corrector:
        array = stream.array
        return Corrector(
            array
            if gains is None
            else array.replace(conditioning=replace(array.conditioning, gains=gains))
        )

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        samples, masked, flags = self._corrector.snapshots(message.samples)
        if flags:
            log.warning("some channels are clipping; lower the front end's gain")
        flags += ["recalibrated"] * self._recalibrated
        self._next_index, self._recalibrated = message.index + message.items, False
        yield replace(
            message,
            stream=self._output,
            samples=samples,
            masked=sorted({*message.masked, *masked}),
            flags=sorted({*message.flags, *flags}),
        )
