from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from capastream.arrays.spec import describe
from capastream.blocks.messages import Snapshots, Stream
from capastream.dsp.sliding import as_snapshots
from capastream.errors import InputError
from capastream.io.recording import Capture
from capastream.runtime.block import Block

if TYPE_CHECKING:
    from capastream.io.sigmf_writer import SigmfWriter


class Recorder(Block):
    """Writes snapshots as SigMF, with their array, gaps, times and retunes."""

    accepts = Snapshots

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        self._path, self._overwrite = Path(path), overwrite
        self._writer: SigmfWriter | None = None
        self._opening: Snapshots | None = None
        self._next_index = 0

    def start(self) -> None:
        from capastream.io.sigmf_writer import SigmfWriter

        self._writer = SigmfWriter(self._path, self._overwrite)

    def configure(self, stream: Stream) -> None:
        if self._opening is not None:
            before = self._opening.stream.array
            if describe(before.replace(wavelength=stream.array.wavelength)) != describe(
                stream.array
            ):
                raise InputError(
                    "the stream's array changed; record each array to a file of its own"
                )

    def work(self, message: Snapshots) -> None:
        assert self._writer is not None
        if not message.items:
            return
        array = message.stream.array
        if not self._continues(message):
            rate = message.stream.stated_rate
            self._writer.begin(
                array, Capture(0, message.index, message.time_ns, None, rate, message.flags)
            )
            self._opening = message
        self._writer.append(as_snapshots(message.samples, array))
        self._next_index = message.index + message.items

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _continues(self, message: Snapshots) -> bool:
        opening = self._opening
        return (
            opening is not None
            and (message.index, message.stream, message.flags)
            == (self._next_index, opening.stream, opening.flags)
            and "gap" not in message.flags
            # A sender that stamps each message by its clock jitters; that is no new capture.
            and abs(message.time_of(message.index) - opening.time_of(message.index)) < 10**7
        )
