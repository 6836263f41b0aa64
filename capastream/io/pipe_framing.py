"""Separates the samples that come through a pipe from any header around them."""

import logging

from capastream.errors import InputError
from capastream.io import audio
from capastream.io.datatypes import Datatype
from capastream.io.recording import Capture
from capastream.io.signatures import HEAD_BYTES, check_headerless, kind_by_content
from capastream.io.wave_chunks import LOOK_BYTES, WaveParser, is_wave

log = logging.getLogger(__name__)


class PipeFraming:
    """Raw samples pass unchanged. A WAV stream's header sets their type, rate and frequency."""

    def __init__(self, name: str, expected: audio.Expected) -> None:
        assert expected.datatype is not None and expected.channels is not None
        self.datatype: Datatype = expected.datatype
        self.capture, self.full_scale = Capture(), self.datatype.full_scale
        self._name, self._expected, self._channels = name, expected, expected.channels
        self._parser: WaveParser | None = None
        self._pending = bytearray()
        self._skip = 0
        self._samples: int | None = 0
        """How many more bytes are known to be samples. None is all of them."""

    def samples_in(self, data: bytes) -> bytes:
        """The samples that `data` completes. No data is the end of the pipe."""
        if self._samples is None and not self._pending:
            return data
        self._pending += data
        samples = bytearray()
        while self._pending and (self._skip or self._samples != 0 or self._look(ended=not data)):
            skipped = min(self._skip, len(self._pending))
            taken = self._pending[skipped:][: self._samples]
            del self._pending[: skipped + len(taken)]
            samples += taken
            self._skip -= skipped
            if self._samples is not None:
                self._samples -= len(taken)
        if not data and self._samples and self._parser and not self._parser.length_is_placeholder:
            log.warning("%s is truncated: it ends before its header says", self._name)
        return bytes(samples)

    def _look(self, ended: bool) -> bool:
        """Find out what the pending bytes begin with, if enough have come."""
        head = bytes(self._pending[:LOOK_BYTES])
        if self._parser is None:
            if is_wave(head):
                self._parser = WaveParser()
            elif len(head) < HEAD_BYTES and not ended:
                return False
            else:
                check_headerless(head, self._name, self._channels, self._cure(head))
                self._samples = None
                return True
        if (step := self._parser.step(head, ended)) is None:
            return False
        self._skip, self._samples = step.skipped, step.samples
        if step.is_data:
            self._adopt_format(self._parser)
        if self._parser.understated:
            log.warning("%s", audio.understated(self._name))
        return True

    def _cure(self, head: bytes) -> str:
        if kind_by_content(head) == "sound" and not self.datatype.real:
            return "a pipe can carry I and Q only as WAV, so name the file itself"
        return "leave out `datatype=`"

    def _adopt_format(self, parser: WaveParser) -> None:
        assert parser.format is not None
        self.datatype, channels = self._expected.layout(parser.format)
        if channels != self._channels:
            raise InputError(
                f"its WAV header states {parser.format.channels} channels, but "
                f"{self._channels * self.datatype.parts} are needed for the array and `datatype=`"
            )
        capture = self._expected.capture(parser.format)
        if self.capture.rate is None:
            self.capture, self.full_scale = capture, audio.wave_full_scale(parser.format)
        elif (capture.rate, capture.frequency) != (self.capture.rate, self.capture.frequency):
            raise InputError("holds WAV files of different rates or frequencies; give them singly")
