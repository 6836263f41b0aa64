"""Reading the text files that people write, however their editor saved them."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from capastream.errors import InputError

T = TypeVar("T")
_MAX_BYTES = 16 << 20
# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError as error:
        raise InputError(
            f"{error.filename or path}: no such file or folder; check the path"
        ) from None
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{error.filename or path}: {error.strerror}; check the path") from None


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError("too large for a settings file; is it a recording?")
    return decode_text(data)


def decode_text(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so the choice of code page touches only comments and names.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("not a text file; save it as UTF-8")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path))


def parse_toml(text: str, is_secret: bool = False) -> dict[str, Any]:
    """An error quotes its line, unless that may hold credentials."""
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = not is_secret and re.search(r"at line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()!r:.60}" if line else ""
        raise InputError(
            f"not valid TOML: {error}{quoted}; "
            "write numbers bare with a decimal point, and text in straight quotes"
        ) from None


def convert(table: object, kind: type[T]) -> T:
    """Check `table` against the struct `kind`, and suggest the key meant by a misspelt one."""
    try:
        return msgspec.convert(_whole_numbers(table), kind)
    except msgspec.ValidationError as error:
        text = str(error).replace("`$.", "`").replace(" - at ", " at ")
        if unknown := re.search(r"unknown field `(.*?)`(.*)", text, re.DOTALL):
            keys = sorted(_keys(msgspec.inspect.type_info(kind)) - {unknown[1]})
            close = difflib.get_close_matches(unknown[1].lower(), keys, n=1)
            cure = f"did you mean `{close[0]}`?" if close else f"the keys are {', '.join(keys)}"
            if unknown[1] in _keys(msgspec.inspect.type_info(kind)):
                cure = "it belongs to another table; top-level keys go above the first [table]"
            text = f"unknown key `{unknown[1]}`{unknown[2]}; {cure}"
        elif choice := re.match(r"Invalid enum value (.*) at `(?:.*\.)?(\w+)`", text):
            allowed = _choices(msgspec.inspect.type_info(kind), choice[2])
            text = f"`{choice[2]}` cannot be {choice[1]}; use {' or '.join(allowed)}"
        raise InputError(" ".join(text.split())) from None


def _whole_numbers(value: Any) -> Any:
    """30.0 serves for 30, as an integer does for a float."""
    if isinstance(value, dict):
        return {key: _whole_numbers(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_whole_numbers, value))
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53
        else value
    )


def _fields(info: Any) -> Iterator[Any]:
    for field in getattr(info, "fields", ()):
        yield field
        yield from _fields(field.type)
    for inner in getattr(info, "types", ()):
        yield from _fields(inner)
    if hasattr(info, "item_type"):
        yield from _fields(info.item_type)


def _keys(info: Any) -> set[str]:
    return {field.encode_name for field in _fields(info)}


def _choices(info: Any, key: str) -> list[str]:
    kinds = [field.type for field in _fields(info) if field.encode_name == key]
    kinds += [inner for kind in kinds for inner in getattr(kind, "types", ())]
    return [repr(value) for kind in kinds for value in getattr(kind, "values", ())]
