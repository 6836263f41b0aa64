"""GPX 1.0 and 1.1, as phones and hand-held receivers save them."""

import re
from xml.parsers import expat

from capastream.dsp.location.heading import Report
from capastream.errors import InputError
from capastream.io.position_cells import dated_ns, number
from capastream.io.position_reports import Reading, checked

# Of a file's kinds of point, the first that has times is its route.
_POINTS = "trkpt", "rtept", "wpt"
# GPX 1.0 has course and speed. In 1.1 each program has an extension of its own for them.
_ELEMENTS = {
    "altitude_m": ("ele",),
    "course_deg": ("course", "cog", "bearing"),
    "speed_m_s": ("speed", "sog"),
    "compass_deg": ("heading",),
}
_CUT_SHORT = {
    expat.errors.XML_ERROR_NO_ELEMENTS,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN,
    expat.errors.XML_ERROR_PARTIAL_CHAR,
    expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
}


def is_gpx(text: str) -> bool:
    return re.search(r"<(\w+:)?gpx[\s>/]", text[: 1 << 16]) is not None


def read_gpx(text: str) -> Reading:
    """Parsed as a stream, so that a file which a phone never finished still gives its points."""
    reader, cut = _Reader(), False
    try:
        reader.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        if not (cut := expat.ErrorString(error.code) in _CUT_SHORT):
            raise InputError(f"is not well-formed GPX: {error}") from None
    readings = reader.readings.values()
    reading = next((each for each in readings if each.reports), None)
    reading = reading or next((each for each in readings if each.faults), None)
    if reading is None:
        raise InputError("is GPX with no points; export a recorded track")
    if cut:
        reading.notes.append("it is cut short; using the points before the cut")
    return reading


class _Reader:
    """Elements go by their local names, since programs differ in namespaces and omit some."""

    def __init__(self) -> None:
        self.readings = {kind: Reading() for kind in _POINTS}
        self._point: dict[str, str] | None = None
        self._line, self._text = 0, list[str]()
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text.append
        self.parser.EntityDeclHandler = _refuse_entity

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._text.clear()
        if name.rpartition(":")[2] in _POINTS:
            self._point = {key: attributes.get(key, "") for key in ("lat", "lon")}
            self._line = self.parser.CurrentLineNumber

    def _end(self, name: str) -> None:
        if self._point is None:
            return
        if (local := name.rpartition(":")[2]) in _POINTS:
            reading = self.readings[local]
            try:
                reading.reports.append(_report(self._point))
            except InputError as error:
                reading.faults.append(f"line {self._line}: {error}")
            self._point = None
        elif text := "".join(self._text).strip():
            self._point.setdefault(local.lower(), text)
        self._text.clear()


def _refuse_entity(name: str, *_: object) -> None:
    raise InputError(f"declares the XML entity {name!r:.40}; GPX needs none, and none is expanded")


def _report(point: dict[str, str]) -> Report:
    if "time" not in point:
        raise InputError("a point has no time, as in a planned route; export a recorded track")
    if point.get("fix") == "none":
        raise InputError("a point has no fix")
    report = Report(
        time_ns=dated_ns(point["time"]),
        latitude_deg=number(point["lat"]),
        longitude_deg=number(point["lon"]),
    )
    for field, names in _ELEMENTS.items():
        text = next((point[name] for name in names if name in point), "nan")
        setattr(report, field, None if text.lower() == "nan" else number(text))
    if report.altitude_m is not None:
        report.altitude_m += number(point.get("geoidheight", "0"))
    return checked(report)
