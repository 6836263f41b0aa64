"""Creating files without ever overwriting one unasked."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from capastream.errors import InputError
from capastream.textfile import naming


def create(path: Path, overwrite: bool) -> BinaryIO:
    with naming(path):
        try:
            return path.open("wb") if overwrite else path.open("xb")
        except FileExistsError:
            raise InputError(
                "already exists; choose another name, or pass `overwrite=True`"
            ) from None


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Name the file in an error that would not, such as a full disk's."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno is not None:
            error.filename = str(name)
        raise


def save(path: Path, data: bytes, overwrite: bool) -> None:
    with writing(path), create(path, overwrite) as file:
        file.write(data)


def write_text(file: TextIO | None, text: str) -> None:
    """To `file`, or standard output, at once."""
    with writing("standard output" if file is None else getattr(file, "name", file)):
        (file or sys.stdout).write(text)
        (file or sys.stdout).flush()


def check_writable(file: object) -> None:
    if file is not None and not hasattr(file, "write"):
        raise InputError(f"file must be an open text file, not {file!r:.60}")
