"""Which quantity each column of a position table holds, and in which unit, from its header."""

import math
import re
from typing import NamedTuple

from capastream.io.position_reports import KNOT_M_S

# Names of one rank are separated by spaces. Those of an earlier rank take precedence.
_NAMES = {
    "date": ("date",),
    "time_ns": ("time timestamp datetime utc unix epoch seconds t",),
    "latitude_deg": ("latitude lat",),
    "longitude_deg": ("longitude lon lng long",),
    "altitude_m": ("altitude alt", "height elevation elev ele"),
    "course_deg": ("course cog", "track bearing direction"),
    "compass_deg": ("heading hdg", "compass"),
    "speed_m_s": ("speed sog", "velocity"),
}
_HEMISPHERES = {
    "north_south": re.compile("ns|lat(itude)?(dir|direction|ref|hem|hemisphere)"),
    "east_west": re.compile("ew|lon(g|gitude)?(dir|direction|ref|hem|hemisphere)"),
}
# These say nothing about the unit.
_FILLER = {"gps", "gnss", "location", "position", "pos", "fix", "vehicle", "in"}
_OWN_FILLER = {
    "time_ns": "date stamp since 1970 elapsed iso 8601 z gmt of day yyyy mm dd hh ss hhmmss",
    "date": "utc gmt yyyy mm dd",
    "latitude_deg": "wgs 84 decimal dd n north",
    "longitude_deg": "wgs 84 decimal dd e east",
    "altitude_m": "wgs 84 msl amsl hae ellipsoid above mean sea level",
    "course_deg": "true t north over ground made good angle",
    "compass_deg": "true t north angle",
    "speed_m_s": "over ground horizontal",
}
# A column with one of these holds some other quantity, and is passed over without a word.
_OTHERS = set(
    re.findall(
        r"\w+",
        """accuracy acc error err std sigma uncertainty vertical geoid zone offset id name number
        no index segment seg point max min avg average rate wind target""",
    )
)


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in factors.items() for name in names.split(" ")}


_ANGLES = _units({" deg degs degree degrees degt": 1.0, "rad radians": 180 / math.pi})
_UNITS = {
    # With no unit, the size of the times decides.
    "time_ns": _units(
        {
            "": 0.0,
            "s sec secs": 1e9,
            "ms msec millis milliseconds": 1e6,
            "us usec micros microseconds": 1e3,
            "ns nanos nanoseconds": 1.0,
        }
    ),
    "date": {"": 1.0},
    "latitude_deg": _ANGLES | {"e7": 1e-7},
    "longitude_deg": _ANGLES | {"7": 1e-7},
    "altitude_m": _units({" m meters metres": 1.0, "ft feet": 0.3048}),
    "course_deg": _ANGLES,
    "compass_deg": _ANGLES,
    "speed_m_s": _units(
        {
            " ms mps ms1 msec meterspersecond metrespersecond": 1.0,
            "kmh kph kmph kmhr": 1 / 3.6,
            "mph mih": 0.44704,
            "kn kt kts knot knots": KNOT_M_S,
            "fts fps": 0.3048,
        }
    ),
}


class Column(NamedTuple):
    rank: int
    number: int
    title: str
    factor: float | None
    """To the field's unit. None if the title has words that are not understood."""


def columns_of(titles: list[str]) -> dict[str, list[Column]]:
    """For each field, the columns that may hold it, best first."""
    columns: dict[str, list[Column]] = {}
    for number, title in enumerate(titles):
        words = _words(title)
        sides = [side for side, name in _HEMISPHERES.items() if name.fullmatch("".join(words))]
        if sides:
            columns.setdefault(sides[0], []).append(Column(0, number, title, 1.0))
        elif _OTHERS.isdisjoint(words) and (meanings := _meanings(words)):
            field, rank, factor = next((m for m in meanings if m[2] is not None), meanings[0])
            columns.setdefault(field, []).append(Column(rank, number, title, factor))
    return {field: sorted(found) for field, found in columns.items()}


def _words(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", title)
    spaced = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", spaced)
    spaced = re.sub(r"(?i)(?<=\w)\W+(N/S|E/W)", "", spaced)
    return [word for word in re.findall(r"[a-z]+|[0-9]+", spaced.lower()) if word not in _FILLER]


def _meanings(words: list[str]) -> list[tuple[str, int, float | None]]:
    """The field, rank and factor for each name among `words`."""
    meanings = []
    for field, ranks in _NAMES.items():
        rank_of = {name: rank for rank, names in enumerate(ranks) for name in names.split()}
        # T, for true, is a name only where it comes first.
        if named := [
            word for word in words if word in rank_of and (word != "t" or words[0] == "t")
        ]:
            known = {*rank_of, *_OWN_FILLER[field].split()}
            unit = "".join(word for word in words if word not in known)
            rank = min(rank_of[word] for word in named)
            meanings.append((field, rank, _UNITS[field].get(unit)))
    return meanings
