"""NMEA 0183 sentences, gathered into one report for each moment."""

import logging
import math
import re
from datetime import date
from typing import Any

import pynmea2

from capastream.dsp.location.heading import Report

log = logging.getLogger(__name__)

# Loggers put their own stamps before and after a sentence.
_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|VTG|ZDA|HDT|THS|HDG|HDM),[^$*\r\n]*(\*\w\w)?")
_COMPASSES = "HDT", "THS", "HDG", "HDM"
_KNOT_M_S = 1852 / 3600
_DAY_NS = 86_400 * 10**9


def is_nmea(text: str) -> bool:
    return re.search(r"\$[A-Z]{5},", text) is not None


def read_nmea(text: str) -> tuple[list[Report], int]:
    """The reports, and how many sentences were broken. With no date, times count from midnight."""
    matches, reader, broken = list(_SENTENCE.finditer(text)), _Reader(), 0
    checked = any(match[2] for match in matches)
    for match in matches:
        try:
            reader.take(match[1], match[0], checked)
        except (ValueError, TypeError, AttributeError):
            broken += 1
    if reader.magnetic and not any(each.compass_deg is not None for each in reader.reports):
        log.warning("the log's compass is magnetic, and no variation is given; using the course")
    for report in reader.reports:
        report.time_ns += reader.first_day_ns
    return reader.reports, broken


def compass_heading(text: str, variation: float | None) -> float | None:
    """The true heading in a sentence, if it has one. A broken one raises ValueError."""
    if (kind := text[3:6]) not in _COMPASSES:
        return None
    if kind == "THS":  # The library does not know it. Its last field is V for void.
        heading, _, mode = text[7:].partition(",")
        return None if mode.startswith("V") else _number(heading)
    sentence = pynmea2.parse(text)
    if (angle := _number(sentence.heading)) is None or kind == "HDT":
        return angle
    if kind == "HDG":
        angle += _eastward(sentence.deviation, sentence.dev_dir) or 0
        stated = _eastward(sentence.variation, sentence.var_dir)
        variation = variation if stated is None else stated
    return None if variation is None else angle + variation


def _number(text: Any) -> float | None:
    if text in (None, ""):
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def _eastward(size: Any, side: str) -> float | None:
    return None if (number := _number(size)) is None else number * (-1 if side == "W" else 1)


class _Reader:
    def __init__(self) -> None:
        self.reports: list[Report] = []
        self.first_day_ns, self.magnetic = 0, False
        self._dated, self._day_ns = False, 0
        self._variation: float | None = None
        self._early_compass: float | None = None
        self._compass_leads = False

    def take(self, kind: str, text: str, checked: bool) -> None:
        if kind in _COMPASSES:
            self.magnetic |= kind in ("HDG", "HDM")
            self._compass(compass_heading(text, self._variation))
            return
        sentence = pynmea2.parse(text, check=checked)
        if kind == "VTG":
            if self.reports and self.reports[-1].speed_m_s is None:
                self._velocity(sentence.true_track, sentence.spd_over_grnd_kts)
        elif sentence.timestamp is not None:
            self._timed(kind, sentence)

    def _timed(self, kind: str, sentence: Any) -> None:
        stamp, day = sentence.timestamp, sentence.datestamp if kind in ("RMC", "ZDA") else None
        since = (
            ((stamp.hour * 60 + stamp.minute) * 60 + stamp.second) * 10**6 + stamp.microsecond
        ) * 1000
        if self.reports and self._day_ns + since < self.reports[-1].time_ns - _DAY_NS // 2:
            self._day_ns += _DAY_NS
        valid = kind != "ZDA" and sentence.is_valid and sentence.lat and sentence.lon
        if isinstance(day, date) and (valid or kind == "ZDA"):
            midnight = (day - date(1970, 1, 1)).days * _DAY_NS
            if not self._dated:
                self.first_day_ns, self._dated = midnight - self._day_ns, True
            self._day_ns = midnight - self.first_day_ns
        if not self.reports or self.reports[-1].time_ns != self._day_ns + since:
            self.reports.append(
                Report(time_ns=self._day_ns + since, compass_deg=self._early_compass)
            )
            self._early_compass = None
        if not valid:
            return
        if not (abs(sentence.latitude) <= 90 and abs(sentence.longitude) <= 180):
            raise ValueError(sentence)
        report = self.reports[-1]
        report.latitude_deg, report.longitude_deg = sentence.latitude, sentence.longitude
        if kind == "GGA" and (altitude := _number(sentence.altitude)) is not None:
            report.altitude_m = altitude + (_number(sentence.geo_sep) or 0)
        if kind == "RMC":
            self._velocity(sentence.true_course, sentence.spd_over_grnd)
            self._variation = _eastward(sentence.mag_variation, sentence.mag_var_dir)

    def _velocity(self, course: Any, knots: Any) -> None:
        report, speed = self.reports[-1], _number(knots)
        report.course_deg = _number(course)
        report.speed_m_s = None if speed is None else speed * _KNOT_M_S

    def _compass(self, heading: float | None) -> None:
        """It has no time, so it goes with the fix beside it, on the side where the log began."""
        self._compass_leads |= not self.reports
        if self._compass_leads:
            self._early_compass = heading
        elif self.reports[-1].compass_deg is None:
            self.reports[-1].compass_deg = heading
