"""A station's place in SigMF: `core:geolocation`, with our own field for one that moves."""

import logging
from typing import Any

import msgspec

from capastream.arrays.array import Array
from capastream.arrays.station import Position, Station
from capastream.errors import InputError
from capastream.io.sigmf_meta import CaptureEntry, Meta
from capastream.textfile import convert

log = logging.getLogger(__name__)

_PLACE_KEYS = "longitude_deg", "latitude_deg", "altitude_m"


def geolocation(where: Array | Position) -> dict[str, Any] | None:
    """A GeoJSON point, which has its longitude first."""
    if where.longitude_deg is None:
        return None
    longitude = where.longitude_deg - 360 * (where.longitude_deg > 180)
    altitude = [] if where.altitude_m is None else [where.altitude_m]
    return {"type": "Point", "coordinates": [longitude, where.latitude_deg, *altitude]}


def position_fields(position: Position) -> dict[str, Any]:
    rest = msgspec.to_builtins(position)
    return {
        "core:geolocation": geolocation(position),
        "spatial:aperture_azimuth": rest.pop("heading_deg", None),
        "capastream:position": {key: rest[key] for key in rest if key not in _PLACE_KEYS},
    }


def _place(point: Any) -> dict[str, Any]:
    """A recording's samples are still of use where its place cannot be read."""
    if point is None:
        return {}
    try:
        place = dict(zip(_PLACE_KEYS, point["coordinates"], strict=False))
        Station(**place)
    except (TypeError, KeyError, InputError):
        log.warning("core:geolocation %.80s is not a GeoJSON point, and is left out", point)
        return {}
    return place


def moves(meta: Meta) -> bool:
    points = [entry.geolocation for entry in meta.captures if entry.geolocation is not None]
    return any(entry.position for entry in meta.captures) or any(p != points[0] for p in points)


def position_of(entry: CaptureEntry) -> Position | None:
    place = _place(entry.geolocation)
    if entry.position is not None:
        return convert(entry.position | place | {"heading_deg": entry.aperture_azimuth}, Position)
    return Position(time_ns=0, heard_ns=0, lasts=True, **place) if place else None


def placed(array: Array, meta: Meta) -> Array:
    """With the recording's place, if it stood still and the array has none."""
    if array.latitude_deg is not None or moves(meta):
        return array
    points = (entry.geolocation for entry in meta.captures if entry.geolocation is not None)
    place = _place(next(points, meta.info.geolocation))
    return array.replace(**place) if place else array
