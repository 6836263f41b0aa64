"""Stretches of files, read on demand.

They are not mapped into memory: a mapped file that shrinks kills its reader with SIGBUS.
"""

import hashlib
import os
import shutil
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import numpy as np

from capastream.errors import InputError
from capastream.io.files import writing

_HASHED_BYTES = 1 << 22


class _OpenFile:
    """Closes its file when the last span of it goes."""

    def __init__(self, file: IO[bytes], name: object) -> None:
        self.file, self.name = file, name
        weakref.finalize(self, file.close)


@dataclass(frozen=True)
class Span:
    source: _OpenFile
    offset: int
    size: int

    @classmethod
    def of(cls, path: Path) -> Self:
        source = _OpenFile(path.open("rb", buffering=0), path)
        return cls(source, 0, os.fstat(source.file.fileno()).st_size)

    @classmethod
    def temporary(cls, name: object) -> Self:
        """An empty span of a new temporary file."""
        with writing(tempfile.gettempdir()):
            return cls(_OpenFile(tempfile.TemporaryFile(), name), 0, 0)

    @classmethod
    def spilled(cls, stream: IO[bytes], name: object) -> Self:
        """What `stream` holds, through a temporary file and never all in memory."""
        source = cls.temporary(name).source
        with writing(tempfile.gettempdir()):
            shutil.copyfileobj(stream, source.file)
            source.file.flush()
        return cls(source, 0, source.file.tell())

    def followed_by(self, data: memoryview) -> Self:
        """Write `data` after this, the last span of a temporary file, and return its own span."""
        with writing(tempfile.gettempdir()):
            self.source.file.write(data)
            self.source.file.flush()
        return type(self)(self.source, self.offset + self.size, data.nbytes)

    def part(self, offset: int, size: int) -> Self:
        if (missing := offset + size - self.size) > 0 or size < 0:
            raise InputError(
                f"truncated: {max(missing, -size)} bytes are missing; copy or record it again"
            )
        return type(self)(self.source, self.offset + offset, size)

    def read_into(self, buffer: np.ndarray, offset: int) -> None:
        rest, place = buffer.view(np.uint8).data, self.offset + offset
        while len(rest):
            if not (count := os.preadv(self.source.file.fileno(), [rest], place)):
                raise InputError(f"{self.source.name} was truncated while it was being read")
            rest, place = rest[count:], place + count

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """At most `size` bytes."""
        left = max(0, self.size - offset)
        data = np.empty(left if size is None else min(size, left), np.uint8)
        self.read_into(data, offset)
        return data.tobytes()

    def sha512(self) -> str:
        digest = hashlib.sha512()
        for offset in range(0, self.size, _HASHED_BYTES):
            digest.update(self.read(offset, _HASHED_BYTES))
        return digest.hexdigest()
