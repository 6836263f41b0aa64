"""Creating files without ever overwriting one unasked."""

from pathlib import Path
from typing import BinaryIO

from capastream.arrays.textfile import naming
from capastream.errors import InputError


def create(path: Path, overwrite: bool) -> BinaryIO:
    with naming(path):
        try:
            return path.open("wb") if overwrite else path.open("xb")
        except FileExistsError:
            raise InputError("already exists; choose another name, or pass --overwrite") from None
