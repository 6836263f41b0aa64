"""NMEA 0183 sentences, gathered into one report for each moment."""

import math
import re
from dataclasses import replace
from datetime import date
from statistics import median_low
from typing import Any

import pynmea2

from capastream.dsp.location.heading import Report
from capastream.io.position_reports import KNOT_M_S, Reading, checked
from capastream.io.position_times import DAY_NS, unwrapped

# How many fields show that a sentence with no checksum was not cut inside a value that is used.
_FIELDS = {"RMC": 10, "GGA": 12, "GLL": 6, "VTG": 6, "ZDA": 4}
_FIELDS |= {"HDT": 2, "THS": 2, "HDG": 5, "HDM": 2}
# Loggers put their own stamps before and after a sentence. A talker never begins with P, which
# marks a proprietary sentence.
_SENTENCE = re.compile(
    rf"\$(?P<body>(?P<talker>[A-OQ-Z][A-Z])(?P<kind>{'|'.join(_FIELDS)}),(?P<fields>[^$*\r\n]*))"
    r"(?:\*(?P<checksum>\w{0,2}))?"
)
_COMPASSES = "HDT", "THS", "HDG", "HDM"
# Some receivers send 0.0 for a variation that they do not know. gpsd has the same limit.
_BLANK_VARIATION_DEG = 0.09
UNCORRECTED_COMPASS = "the compass is magnetic, and no variation is given; using the course"


def is_nmea(text: str) -> bool:
    return re.search(r"\$[A-Z]{5},", text) is not None


def read_nmea(text: str) -> Reading:
    matches, reader, reading = list(_SENTENCE.finditer(text)), _Reader(), Reading()
    with_checksums = {match["talker"] for match in matches if match["checksum"]}
    for match in matches:
        try:
            _verify(match, with_checksums)
            reader.take(match)
        except (ValueError, TypeError, AttributeError, OverflowError):
            reading.faults.append(f"{match[0]!r:.90}")
    if reader.compass.uncorrected and all(each.compass_deg is None for each in reader.reports):
        reading.notes.append(UNCORRECTED_COMPASS)
    _add_days(reader.reports, reader.midnights)
    reading.reports, reading.time_of_day = reader.reports, not reader.midnights
    return reading


def _verify(match: re.Match[str], with_checksums: set[str]) -> None:
    """A talker that sends checksums sends one in every sentence."""
    if match["checksum"] is not None:
        if match["checksum"].upper() != f"{pynmea2.NMEASentence.checksum(match['body']):02X}":
            raise ValueError(f"wrong checksum in {match[0]!r}")
    elif match["talker"] in with_checksums or len(_fields(match)) < _FIELDS[match["kind"]]:
        raise ValueError(f"{match[0]!r} is cut short")


def _fields(match: re.Match[str]) -> list[str]:
    return [field.strip() for field in match["fields"].split(",")]


class Compass:
    """Reads true headings from a compass's sentences."""

    def __init__(self) -> None:
        self.variation: float | None = None
        """The receiver's, for a magnetic compass that states none."""
        self.uncorrected = False
        self._with_checksums: set[str] = set()

    def read(self, line: str) -> float | None:
        """From a line of a live stream. A broken compass sentence raises ValueError."""
        if not (match := _SENTENCE.match(line)) or match["kind"] not in _COMPASSES:
            return None
        _verify(match, self._with_checksums)
        if match["checksum"]:
            self._with_checksums.add(match["talker"])
        return self.heading(match)

    def heading(self, match: re.Match[str]) -> float | None:
        kind, (text, *rest) = match["kind"], [*_fields(match), "", "", "", ""]
        if (angle := _number(text)) is None or (kind == "THS" and rest[0] in ("V", "")):
            return None
        if not 0 <= angle <= 360:
            raise ValueError(f"{text} is no heading")
        if kind in ("HDT", "THS"):
            return angle
        variation = self.variation
        if kind == "HDG":
            angle += _eastward(rest[0], rest[1]) or 0
            variation = _variation(rest[2], rest[3]) or variation
        self.uncorrected = variation is None
        return None if variation is None else (angle + variation) % 360


def _number(text: Any) -> float | None:
    if text in (None, ""):
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a number")
    return number


def _eastward(size: Any, side: str) -> float | None:
    if (number := _number(size)) is None or side.upper() not in ("E", "W"):
        return None
    return -number if side.upper() == "W" else number


def _variation(size: Any, side: str) -> float | None:
    degrees = _eastward(size, side) or 0
    return degrees if _BLANK_VARIATION_DEG < abs(degrees) <= 180 else None


def _has_fix(kind: str, sentence: Any) -> bool:
    """RMC's navigational status is left aside: V says only that integrity is not monitored."""
    if kind == "ZDA" or not (sentence.lat and sentence.lon):
        return False
    if kind == "GGA":
        return bool(sentence.is_valid)
    mode = sentence.mode_indicator if kind == "RMC" else sentence.faa_mode
    return sentence.status == "A" and mode not in ("N", "V")


def _velocity(course: Any, knots: Any) -> dict[str, Any]:
    speed = _number(knots)
    return {"course_deg": _number(course), "speed_m_s": speed and speed * KNOT_M_S}


class _Reader:
    def __init__(self) -> None:
        self.reports: list[Report] = []
        """With times of day."""
        self.midnights: dict[int, int] = {}
        """For each report that has a date, by its number."""
        self.compass = Compass()
        self._addresses: set[str] = set()
        self._early_compass: float | None = None
        self._compass_leads = False

    def take(self, match: re.Match[str]) -> None:
        if (kind := match["kind"]) in _COMPASSES:
            self._take_heading(self.compass.heading(match))
            return
        sentence = pynmea2.parse(match["body"])
        if kind != "VTG":
            if sentence.timestamp is not None:
                self._take_timed(kind, sentence)
        elif self.reports and self.reports[-1].speed_m_s is None and sentence.faa_mode != "N":
            velocity = _velocity(sentence.true_track, sentence.spd_over_grnd_kts)
            self.reports[-1] = checked(replace(self.reports[-1], **velocity))

    def _take_timed(self, kind: str, sentence: Any) -> None:
        stamp, day = sentence.timestamp, sentence.datestamp if kind in ("RMC", "ZDA") else None
        seconds = (stamp.hour * 60 + stamp.minute) * 60 + stamp.second
        since, address = seconds * 10**9 + stamp.microsecond * 1000, sentence.talker + kind
        # A sentence that comes twice with one time is of two fixes.
        if not self.reports or self.reports[-1].time_ns != since or address in self._addresses:
            self.reports.append(Report(time_ns=since, compass_deg=self._early_compass))
            self._early_compass, self._addresses = None, set()
        self._addresses.add(address)
        if fixed := _has_fix(kind, sentence):
            self.reports[-1] = checked(replace(self.reports[-1], **self._fix(kind, sentence)))
        if isinstance(day, date) and (fixed or kind == "ZDA"):
            self.midnights[len(self.reports) - 1] = (day - date(1970, 1, 1)).days * DAY_NS

    def _fix(self, kind: str, sentence: Any) -> dict[str, Any]:
        # The library gives 0 for an angle with no hemisphere.
        if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
            raise ValueError(sentence)
        fix = {"latitude_deg": sentence.latitude, "longitude_deg": sentence.longitude}
        if kind == "GGA" and (altitude := _number(sentence.altitude)) is not None:
            fix["altitude_m"] = altitude + (_number(sentence.geo_sep) or 0)
        if kind == "RMC":
            fix |= _velocity(sentence.true_course, sentence.spd_over_grnd)
            variation = _variation(sentence.mag_variation, sentence.mag_var_dir)
            self.compass.variation = variation or self.compass.variation
        return fix

    def _take_heading(self, heading: float | None) -> None:
        """It has no time, so it goes with the fix beside it, on the side where the log began."""
        self._compass_leads |= not self.reports
        if heading is None:
            return
        if self._compass_leads:
            self._early_compass = heading
        elif self.reports[-1].compass_deg is None:
            self.reports[-1].compass_deg = heading


def _add_days(reports: list[Report], midnights: dict[int, int]) -> None:
    """A report with no date follows the median of three dated ones, of which one may be wrong."""
    times = unwrapped([report.time_ns for report in reports])
    offsets = [day + reports[number].time_ns - times[number] for number, day in midnights.items()]
    dated = 0
    for number, report in enumerate(reports):
        if number in midnights:
            report.time_ns, dated = report.time_ns + midnights[number], dated + 1
        else:
            first = max(0, min(dated - 2, len(offsets) - 3))
            report.time_ns = times[number] + median_low(offsets[first : first + 3] or [0])
