"""Fixes and stations as GeoJSON (RFC 7946) and KML 2.2."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import msgspec

from capastream.dsp.location.geodesy import Place, along, path, wrapped

# The ellipse of this many deviations holds 95 %.
_DEVIATIONS = math.sqrt(-2 * math.log(0.05))
_CORNERS = 48
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# As KML has them: opacity, blue, green, red.
_COLOURS = {
    "station": "c9b34f",
    "bearing": "c9b34f",
    "route": "c9b34f",
    "ambiguous": "b5a193",
    "": "57c8ff",
}

Point = tuple[float, float]
"""Longitude, then latitude."""


class Feature(NamedTuple):
    shape: Literal["Point", "LineString", "Polygon"]
    parts: list[list[Point]]
    """Several, where the 180° meridian cuts it."""
    name: str
    properties: dict[str, Any]


def features(fixes: Sequence[dict[str, Any]], stations: Sequence[dict[str, Any]]) -> list[Feature]:
    """Of fixes and stations as JSON has them."""
    found = []
    for fix in fixes:
        kind = "ambiguous" if fix["id"] is None else "fix"
        name = "ambiguous" if fix["id"] is None else f"fix {fix['id']}"
        found.append(Feature("Point", [[_point(_place(fix))]], name, {"kind": kind, **fix}))
        outline = _cut_ring(list(_ellipse(fix)))
        about = {"kind": "ellipse", "id": fix["id"], "state": fix["state"], "probability": 0.95}
        found.append(Feature("Polygon", outline, f"{name}, 95 %", about))
    for station in stations:
        place, name = _place(station), station["name"]
        found.append(Feature("Point", [[_point(place)]], name, {"kind": "station", **station}))
        reach = 1.5 * max([path(place, _place(fix)).metres for fix in fixes], default=5000)
        for bearing in station["bearings_deg"]:
            line = _cut_line([along(place, bearing, reach * step / 8) for step in range(9)])
            about = {"kind": "bearing", "station": name, "bearing_deg": bearing}
            label = f"{name}, {round(bearing, 1) % 360:.1f}°"
            found.append(Feature("LineString", line, label, about))
    return found


def route(station: str, places: list[Place]) -> Feature:
    about = {"kind": "route", "station": station}
    return Feature("LineString", _cut_line(places), f"{station}, route", about)


def trail(fix_id: int, places: list[Place]) -> Feature:
    about = {"kind": "trail", "id": fix_id}
    return Feature("LineString", _cut_line(places), f"fix {fix_id}, trail", about)


def _place(thing: dict[str, Any]) -> Place:
    return Place(thing["latitude_deg"], thing["longitude_deg"])


def _point(place: Place) -> Point:
    return round(wrapped(place.longitude_deg), 8), round(place.latitude_deg, 8)


def _ellipse(fix: dict[str, Any]) -> Iterator[Place]:
    """Anticlockwise, as both formats ask."""
    for corner in range(_CORNERS):
        turn = -2 * math.pi * corner / _CORNERS
        ahead, right = fix["major_m"] * math.cos(turn), fix["minor_m"] * math.sin(turn)
        bearing = fix["major_bearing_deg"] + math.degrees(math.atan2(right, ahead))
        yield along(_place(fix), bearing, _DEVIATIONS * math.hypot(ahead, right))


def _cut_line(places: Sequence[Place]) -> list[list[Point]]:
    """A new part begins at each crossing of the 180° meridian."""
    parts = [[_point(places[0])]]
    for (x, y), (next_x, next_y) in pairwise(map(_point, places)):
        if abs(next_x - x) > 180:
            edge = math.copysign(180, x)
            span = next_x + 2 * edge - x
            crossing = y + (next_y - y) * ((edge - x) / span if span else 0)
            parts[-1].append((edge, crossing))
            parts.append([(-edge, crossing)])
        parts[-1].append((next_x, next_y))
    return parts


def _cut_ring(places: list[Place]) -> list[list[Point]]:
    """What lies on each side of the 180° meridian. Maps would draw the whole round the world."""
    start = _point(places[0])[0]
    points = [(start + wrapped(x - start), y) for x, y in map(_point, places)]
    points += points[:1]
    if all(abs(x) <= 180 for x, _ in points):
        return [points]
    edge, parts = math.copysign(180, start), []
    for beyond in (False, True):
        part = []
        for (x, y), (next_x, next_y) in zip(points, [*points[1:], points[-1]], strict=True):
            if (abs(x) > 180) == beyond:
                part.append((x - 2 * edge * beyond, y))
            if (abs(x) > 180) != (abs(next_x) > 180):
                part.append(
                    (edge - 2 * edge * beyond, y + (next_y - y) * (edge - x) / (next_x - x))
                )
        parts.append(part + part[:1] * (part[0] != part[-1]))
    return parts


def geojson(found: list[Feature]) -> bytes:
    def geometry(feature: Feature) -> dict[str, Any]:
        shaped: dict[str, Any] = {
            "Point": [part[0] for part in feature.parts],
            "LineString": feature.parts,
            "Polygon": [[part] for part in feature.parts],
        }
        parts = shaped[feature.shape]
        if len(parts) == 1:
            return {"type": feature.shape, "coordinates": parts[0]}
        return {"type": f"Multi{feature.shape}", "coordinates": parts}

    listed = [
        {"type": "Feature", "geometry": geometry(f), "properties": {"name": f.name, **f.properties}}
        for f in found
    ]
    return msgspec.json.encode({"type": "FeatureCollection", "features": listed}) + b"\n"


def add_text(parent: Element, tag: str, text: object) -> None:
    """Without the control characters that XML cannot hold even when escaped."""
    SubElement(parent, tag).text = _NOT_XML.sub("\ufffd", str(text))


def kml(found: list[Feature]) -> bytes:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    add_text(document, "name", "capastream")
    for feature in found:
        mark, about = SubElement(document, "Placemark"), feature.properties
        add_text(mark, "name", feature.name)
        colour = _COLOURS.get(about["kind"]) or _COLOURS.get(about.get("state", ""), _COLOURS[""])
        style = SubElement(mark, "Style")
        for tag, opacity in (("IconStyle", "ff"), ("LineStyle", "ff"), ("PolyStyle", "40")):
            add_text(SubElement(style, tag), "color", opacity + colour)
        table = SubElement(mark, "ExtendedData")
        for key, value in about.items():
            if value is not None:
                text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
                # Viewers show these values as HTML, so they get none of its brackets.
                plain = text.replace("<", "‹").replace(">", "›")
                add_text(SubElement(table, "Data", name=key), "value", plain)
        holder = SubElement(mark, "MultiGeometry") if len(feature.parts) > 1 else mark
        for part in feature.parts:
            shape = SubElement(holder, feature.shape)
            if feature.shape == "Polygon":
                shape = SubElement(SubElement(shape, "outerBoundaryIs"), "LinearRing")
            elif feature.shape == "LineString":
                add_text(shape, "tessellate", 1)
            add_text(shape, "coordinates", " ".join(f"{x:.8f},{y:.8f}" for x, y in part))
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
