"""Members of zip and tar files, as spans of bytes that can be mapped into memory."""

import lzma
import shutil
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from capastream.errors import InputError


def map_bytes(file: Path | IO[bytes], offset: int = 0, size: int | None = None) -> np.ndarray:
    """A file's bytes, from `offset` to its end or for `size`."""
    held = (file.stat().st_size if isinstance(file, Path) else file.seek(0, 2)) - offset
    if size is not None and held < size:
        raise InputError(f"truncated: {size - held} bytes are missing; copy or record it again")
    size = held if size is None else size
    return (
        np.asarray(np.memmap(file, np.uint8, "r", offset, (size,)))
        if size > 0
        else np.empty(0, np.uint8)
    )


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        tarfile.TarError,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        NotImplementedError,
    ) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"truncated, or not an archive ({reason}); copy or save it again"
        ) from None


class Container:
    """A compressed member is unpacked into a temporary file, never into memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._zipped = file.read(2) == b"PK" and (
                zipfile.is_zipfile(file) or path.suffix != ".sigmf"
            )
        with unpacking():
            if self._zipped:
                with zipfile.ZipFile(path) as zipped:
                    self.names = zipped.namelist()
            else:
                with tarfile.open(path) as tar:
                    self.names = [member.name for member in tar if member.isfile()]

    def head(self, name: str, size: int) -> bytes:
        """The first `size` bytes of a member of a zip file."""
        with unpacking(), zipfile.ZipFile(self._path) as zipped, zipped.open(name) as member:
            return member.read(size)

    def map(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise InputError(f"the archive has no {name}; save it again")
        with unpacking():
            return self._map_zipped(name) if self._zipped else self._map_tarred(name)

    def _map_zipped(self, name: str) -> np.ndarray:
        with zipfile.ZipFile(self._path) as zipped, zipped.open(name) as member:
            info = zipped.getinfo(name)
            if info.compress_type != zipfile.ZIP_STORED:
                return _spill(member)
        # The member's own header, whose name and extra field vary in length, comes before it.
        lengths = struct.unpack("<HH", map_bytes(self._path, info.header_offset + 26, 4).tobytes())
        return map_bytes(self._path, info.header_offset + 30 + sum(lengths), info.file_size)

    def _map_tarred(self, name: str) -> np.ndarray:
        try:
            with tarfile.open(self._path, "r:") as tar:
                info = tar.getmember(name)
            return map_bytes(self._path, info.offset_data, info.size)
        except tarfile.ReadError:
            with tarfile.open(self._path) as tar:
                member = tar.extractfile(name)
                assert member is not None
                return _spill(member)


def _spill(member: IO[bytes]) -> np.ndarray:
    with tempfile.TemporaryFile() as file:
        shutil.copyfileobj(member, file)
        file.flush()
        return map_bytes(file)
