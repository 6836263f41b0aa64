from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.replay import ReplaySource
from capastream.io.npy import open_npy


class FileSource(ReplaySource):
    """Replays a recording of `array`, without loading it whole; in real time if `paced`."""

    def __init__(
        self,
        path: str | PathLike[str],
        array: Array,
        rate: float | None = None,
        *,
        paced: bool = False,
        chunk: int | None = None,
    ) -> None:
        super().__init__(paced, chunk)
        self._path, self._array, self._rate = path, array, rate
        Stream.of(array, rate)
        self.snapshots = len(open_npy(Path(path), array))

    def generate(self) -> Iterator[Snapshots]:
        recording, stream = (
            open_npy(Path(self._path), self._array),
            Stream.of(self._array, self._rate),
        )
        return self._replay(stream, lambda start, stop: recording[start:stop], len(recording))
