"""SigMF's `spatial` extension, whose axes are ours: +x ahead, +y to the left and +z up."""

from typing import Any

from capastream.arrays.array import SPEED_OF_LIGHT, Array
from capastream.arrays.conditioning import Conditioning
from capastream.arrays.geometries import DiscreteArray
from capastream.errors import InputError
from capastream.io.sigmf_meta import CaptureEntry, Element, Meta

VERSION = "1.1.0"


def element_order(metas: list[Meta]) -> list[int]:
    """The recordings of a collection by their place in the array, or else as they are listed."""
    places = [meta.info.channel_index for meta in metas]
    if None in places or len(set(places)) < len(places):
        return list(range(len(metas)))
    return sorted(range(len(metas)), key=lambda number: places[number] or 0)


def heading_deg(entry: CaptureEntry) -> float | None:
    """None for a tilted aperture too, whose azimuths are not compass bearings."""
    bearing = entry.aperture_bearing
    if entry.aperture_rotation or (bearing and bearing.elevation):
        return None
    return bearing.azimuth if bearing and entry.aperture_azimuth is None else entry.aperture_azimuth


def read_array(metas: list[Meta], shared: list[Element] | None) -> Array | None:
    """The array that recordings describe, with `shared` from their collection."""
    points: list[tuple[float, float, float] | None] = []
    for meta in metas:
        stated = [entry.element_geometry for entry in meta.captures if entry.element_geometry]
        if any(geometry != stated[0] for geometry in stated):
            raise InputError("its elements move between captures; give one geometry with `array=`")
        if not (geometry := stated[0] if stated else meta.info.element_geometry or shared):
            return None
        count = meta.info.num_channels
        if len(geometry) != count:
            # One channel_index for all says nothing; they follow each other then.
            distinct = len({each.info.channel_index for each in metas} - {None}) == len(metas)
            first = (meta.info.channel_index or 0) if distinct else len(points)
            geometry = geometry[first : first + count]
        if len(geometry) != count:
            raise InputError("spatial:element_geometry has no point for some of its channels")
        points += [element.point for element in geometry]
    known = tuple(channel for channel, point in enumerate(points) if point is not None)
    if len(known) < 2:
        return None
    frequencies = (entry.frequency for meta in metas for entry in meta.captures)
    if (frequency := next(filter(None, frequencies), None)) is None:
        raise InputError("gives its geometry but no core:frequency; add it, or use `array=`")
    some = len(known) < len(points)
    steps = Conditioning(channel_map=known, channels=len(points)) if some else Conditioning()
    positions: Any = [points[channel] for channel in known]
    return DiscreteArray(positions, SPEED_OF_LIGHT / frequency, conditioning=steps)


def element_geometry(array: Array) -> list[dict[str, Any]] | None:
    """Each channel's place. Chains have none, and conjugated samples would mislead a reader."""
    if array.conditioning.conjugate or array.combiner is not None:
        return None
    elements: list[dict[str, Any]] = [{"unknown": True}] * array.channels
    for node, channel in enumerate(array.conditioning.channel_map or range(array.nodes)):
        elements[channel] = {"point": array.positions[node].tolist()}
    return elements
