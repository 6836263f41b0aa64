"""GNU Radio's polymorphic types (PMT), in their big-endian serial form."""

import struct
from typing import Any

import numpy as np

from capastream.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 65_536
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NULL, _PAIR, _VECTOR, _DICT = range(10)
_UNIFORM, _UINT64, _TUPLE, _INT64 = range(10, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NULL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_ELEMENTS = [
    np.dtype(f">{name}")
    for name in ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16"]
]


class Unsigned(int):
    """An integer to send as uint64."""


class PmtReader:
    """Reads on through `data`. There are no length fields, so every value must be parsed."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._values = data, 0
        self.position = 0

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def read(self, depth: int = 0) -> Any:
        """The next value. A pair becomes a list, and a uniform vector an array."""
        self._values += 1
        if depth > MAX_DEPTH or self._values > MAX_VALUES:
            raise InputError(f"a tag nests deeper than {MAX_DEPTH} or has over {MAX_VALUES} values")
        (kind,) = self._take(1)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.unpack(_NUMBERS[kind])[0]
        if kind == _SYMBOL:
            return str(self._take(*self.unpack(">H")), "utf-8", "replace")
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind in (_VECTOR, _TUPLE):
            return tuple(self.read(depth + 1) for _ in range(*self.unpack(">I")))
        if kind == _DICT and self._peek() == _PAIR:
            return self._dictionary(depth + 1)
        if kind in (_PAIR, _DICT):
            return self._chain(depth + 1)
        if kind == _UNIFORM:
            element, count, padding = self.unpack(">BIB")
            if element < len(_ELEMENTS):
                data = self._take(padding + count * _ELEMENTS[element].itemsize)[padding:]
                return np.frombuffer(data, _ELEMENTS[element])
        raise InputError(f"a tag holds an unknown PMT type, {kind}")

    def _chain(self, depth: int) -> list[Any]:
        # A long list is a deep chain of pairs, so it is walked and not counted as nesting.
        values = [self.read(depth)]
        while self._peek() == _PAIR:
            self.position += 1
            values.append(self.read(depth))
        # A proper list ends in nil, and a plain pair in its second value.
        return values if (last := self.read(depth)) is None else [*values, last]

    def _dictionary(self, depth: int) -> dict[str, Any]:
        """A chain of (key, value) pairs."""
        entries = {}
        while True:
            self.position += 1
            key, value = self.read(depth), self.read(depth)
            entries[str(key)] = value
            if self._peek() not in (_DICT, _PAIR) or self._peek(1) != _PAIR:
                break
            self.position += 1
        self.read(depth)
        return entries

    def _peek(self, ahead: int = 0) -> int | None:
        place = self.position + ahead
        return self._data[place] if place < len(self._data) else None

    def _take(self, size: int) -> memoryview:
        if self.position + size > len(self._data):
            raise InputError("the message ends inside its tags")
        self.position += size
        return self._data[self.position - size : self.position]


def serialize(value: object) -> bytes:
    """A list becomes a PMT vector, and a string a symbol."""
    match value:
        case None | bool():
            return bytes([_NULL if value is None else _TRUE if value else _FALSE])
        case Unsigned():
            return struct.pack(">BQ", _UINT64, value)
        case int():
            return (
                struct.pack(">Bq", _INT64, value)
                if abs(value) < 1 << 63
                else serialize(float(value))
            )
        case float():
            return struct.pack(">Bd", _DOUBLE, value)
        case str():
            return struct.pack(">BH", _SYMBOL, len(text := value.encode())) + text
        case list() | tuple():
            kind = _VECTOR if isinstance(value, list) else _TUPLE
            return struct.pack(">BI", kind, len(value)) + b"".join(map(serialize, value))
        case dict():
            entries = (
                bytes([_DICT, _PAIR]) + serialize(k) + serialize(v) for k, v in value.items()
            )
            return b"".join(entries) + bytes([_NULL])
    raise TypeError(f"no PMT for {type(value).__name__}")
