from os import PathLike
from pathlib import Path
from typing import BinaryIO

from capastream.blocks.messages import Snapshots, Stream
from capastream.io.files import create, writing
from capastream.io.npy import NpyWriter
from capastream.runtime.block import Block


class NpySink(Block):
    """Writes an unbroken stream to a .npy or raw file, which have no room for gaps or times."""

    accepts = Snapshots
    _follows_one_stream = True

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        self._path, self._overwrite = Path(path), overwrite
        self._file: BinaryIO | None = None

    def start(self) -> None:
        self._file = create(self._path, self._overwrite)

    def configure(self, stream: Stream) -> None:
        assert self._file is not None
        with writing(self._path):
            is_npy = self._path.suffix.lower() == ".npy"
            self._writer = is_npy and NpyWriter(self._file, stream.array.channels)

    def work(self, message: Snapshots) -> None:
        with writing(self._path):
            if self._writer:
                self._writer.append(message.samples)
            elif self._file is not None:
                self._file.write(message.samples.tobytes())

    def close(self) -> None:
        if self._file is not None:
            with writing(self._path):
                self._file.close()
