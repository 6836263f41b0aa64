from os import PathLike
from pathlib import Path
from typing import BinaryIO

from capastream.blocks.messages import Snapshots, Stream
from capastream.io.files import create
from capastream.io.npy import NpyWriter
from capastream.runtime.block import Block


class NpySink(Block):
    """Writes an unbroken stream to a .npy file, which has no room for gaps or times."""

    accepts = Snapshots

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        self._path, self._overwrite = Path(path), overwrite
        self._file: BinaryIO | None = None

    def start(self) -> None:
        self._file = create(self._path, self._overwrite)

    def configure(self, stream: Stream) -> None:
        assert self._file is not None
        self._writer = NpyWriter(self._file, stream.array.nodes)

    def work(self, message: Snapshots) -> None:
        self._writer.append(message.samples)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
