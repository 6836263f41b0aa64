"""Intervals of angles, which may pass through 0°."""

import math
from typing import NamedTuple, Self

from capastream.errors import InputError


def turn_deg(start: float, end: float) -> float:
    """The shorter way from one angle to another, signed."""
    return 180 - (180 - end + start) % 360


class Sector(NamedTuple):
    """`low` is from 0 to 360, and `high` from `low` to a full turn more."""

    low: float
    high: float

    @classmethod
    def of(cls, name: str, start: float, end: float) -> Self:
        """In the direction of rising angles, which for bearings is clockwise."""
        if not (abs(start) <= 360 and abs(end) <= 360):
            raise InputError(f"{name} is a sector in degrees, such as 40,60 or 350,10")
        return cls.spanning(start, 360 if end - start >= 360 else (end - start) % 360)

    @classmethod
    def spanning(cls, start: float, width: float) -> Self:
        low = start % 360 % 360
        return cls(low, low + min(width, 360))

    @classmethod
    def swept(cls, start: float, end: float) -> Self:
        """By a source that moves the shorter way."""
        turn = turn_deg(start, end)
        return cls.spanning(start + min(turn, 0), math.fabs(turn))

    @property
    def width(self) -> float:
        return self.high - self.low

    def holds(self, angle: float) -> bool:
        return (angle - self.low) % 360 <= self.width

    def overlaps(self, other: "Sector") -> bool:
        return self.holds(other.low) or other.holds(self.low)

    def covers(self, other: "Sector") -> bool:
        return self.width >= 360 or (other.low - self.low) % 360 + other.width <= self.width
