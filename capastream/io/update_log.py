"""Reads JSON lines of updates: a rotating log, or saved `--json` output."""

import io
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from capastream.errors import InputError
from capastream.io.pipes import STDIN, display_name
from capastream.textfile import naming

log = logging.getLogger(__name__)

VERSION = 1
FILES = 5


class LogLine(msgspec.Struct, kw_only=True):
    time: float
    version: int = VERSION


Line = TypeVar("Line", bound=LogLine)


def rotation(path: Path) -> list[Path]:
    return [*(Path(f"{path}.{number}") for number in range(FILES - 1, 0, -1)), path]


def log_files(path: Path) -> list[Path]:
    """The files of a log that exist, oldest first."""
    return [part for part in rotation(path) if part.exists()]


def parse_line(line: str | bytes, kind: type[Line]) -> Line | None:
    try:
        entry = msgspec.json.decode(line, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    if entry.version != VERSION:
        raise InputError(f"log version {entry.version} needs a later capastream")
    return entry


def read_lines(path: Path, kind: type[Line], quiet: bool = False) -> Iterator[Line]:
    """Broken lines are skipped, and reported unless `quiet`."""
    with naming(display_name(path)):
        for part in log_files(path) or [path]:
            broken = 0
            for line in filter(str.strip, _text_lines(part)):
                if (entry := parse_line(line.lstrip("\ufeff"), kind)) is None:
                    broken += 1
                else:
                    yield entry
            if broken and not quiet:
                log.warning("skipped %d lines of %s that are not whole updates", broken, part)


def _text_lines(path: Path) -> Iterator[str]:
    with open(sys.stdin.fileno() if path == STDIN else path, "rb", closefd=path != STDIN) as file:
        wide = file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
        yield from io.TextIOWrapper(file, "utf-16" if wide else "utf-8", errors="replace")
