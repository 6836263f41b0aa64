from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.replay import ReplaySource
from capastream.blocks.tuning import Tuning
from capastream.dsp.sliding import as_snapshots
from capastream.io.formats import open_recording
from capastream.io.matrix import Layout
from capastream.io.recording import Recording


class FileSource(ReplaySource):
    """Replays a recording without loading it whole; in real time if `paced`.

    `array` takes the place of the recording's own, and `rate` serves if it states none.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        array: Array | None = None,
        rate: float | None = None,
        *,
        paced: bool = False,
        chunk: int | None = None,
        layout: Layout | None = None,
        variable: str | None = None,
        checksum: bool = False,
    ) -> None:
        super().__init__(paced, chunk)
        self._open = partial(open_recording, Path(path), array, layout=layout, variable=variable)
        self._recording: Recording | None = self._open(checksum=checksum)
        self.array, self.snapshots = self._recording.array, self._recording.length
        self._rate = Stream.of(self.array, rate).stated_rate

    def __getstate__(self) -> dict[str, object]:
        # Another process maps the file for itself.
        return vars(self) | {"_recording": None}

    def generate(self) -> Iterator[Snapshots]:
        recording = self._recording or self._open()
        tuning = Tuning(self.array, self._rate)
        ends = [capture.row for capture in recording.captures[1:]] + [recording.length]
        following = None
        for capture, end in zip(recording.captures, ends, strict=True):
            tuning.set_frequency(capture.frequency)
            tuning.set_rate(capture.rate, capture.index)
            # Many recorders stamp times only to the second, so a smaller jump is no gap.
            jump = tuning.set_time(capture.time_ns, capture.index)
            paused = jump > tuning.stream.rate and capture.index == following
            flags = list(dict.fromkeys(capture.flags + ["gap"] * paused))
            for start, stop in self._spans(tuning.stream, capture.row, end):
                samples = as_snapshots(recording.read(start, stop), self.array)
                yield tuning.message(samples, capture.index + start - capture.row, flags)
                flags = [flag for flag in flags if flag != "gap"]
            following = capture.index + end - capture.row
