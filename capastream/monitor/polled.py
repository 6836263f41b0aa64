"""The latest bearings, as DF Aggregator and the KrakenSDR phone app poll for them.

Both know of one bearing for a signal, with no alias or flag. So they get only those that are sure,
and otherwise the last that was, whose old time tells them that it is nothing new.
"""

import math
import time
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from capastream.arrays.directions import wrap_deg
from capastream.arrays.station import Station
from capastream.blocks.messages import Stream, Update
from capastream.dsp.common.results import Track
from capastream.io.maps import add_text
from capastream.io.recording import is_date

_UNUSABLE = frozenset({"stalled", "stale_position", "no_heading"})
# DF Aggregator wants a confidence of 10 or more, which this error bar gets.
_VAGUEST_DEG = 20.0
_LOBE_DB, _NARROWEST_LOBE_DEG = 20.0, 3.0
# The narrowest usual channel spacing from VHF up, which divides 12.5, 25 and 100 kHz, and at HF.
_VHF_HZ, _VHF_SPACING_HZ, _HF_SPACING_HZ = 30e6, 6250.0, 1000.0
# A receiver's oscillator is good to about this fraction of its frequency.
_OSCILLATOR_ERROR = 1e-6


class _Reading(NamedTuple):
    time_ms: int
    latency_ms: int
    station: Station
    hertz: int
    azimuth: float
    """From 0 to 360."""
    deviation: float
    snr_db: float

    @property
    def confidence(self) -> int:
        return round(min(99, 99 - 89 * self.deviation / _VAGUEST_DEG))


class PolledBearings:
    """The stream's thread calls `post`, which only keeps a reference."""

    def __init__(self) -> None:
        self._latest: tuple[Update, int] | None = None

    def post(self, update: Update) -> None:
        if _UNUSABLE.isdisjoint(update.flags) and any(map(_is_sure, update.tracks)):
            self._latest = update, time.time_ns()

    def _readings(self) -> list[_Reading]:
        """The strongest first."""
        if self._latest is None:
            return []
        update, posted_ns = self._latest
        readings = []
        for track in filter(_is_sure, update.tracks):
            found = update._detection_of(track)
            readings.append(
                _Reading(
                    (update.time_ns if is_date(update.time_ns) else posted_ns) // 10**6,
                    max(0, posted_ns - update.arrived_ns) // 10**6,
                    update.station or Station(),
                    round(_served_frequency(track, update.stream)),
                    round(track.azimuth_deg or 0, 2) % 360,
                    track.azimuth_std_deg or 0,
                    0.0 if found is None or math.isnan(found.snr_db) else found.snr_db,
                )
            )
        return sorted(readings, key=lambda reading: -reading.snr_db)

    def xml(self) -> bytes:
        """With nothing heard yet its numbers are zero, as a missing one drops the receiver."""
        first, *_ = self._readings() or [_Reading(0, 0, Station(), 0, 0, 0, 0)]
        station, root = first.station, Element("DATA")
        add_text(root, "STATION_ID", station.name or "capastream")
        add_text(root, "TIME", first.time_ms)
        add_text(root, "FREQUENCY", first.hertz / 1e6)
        location = SubElement(root, "LOCATION")
        for tag, value in zip(("LATITUDE", "LONGITUDE", "HEADING"), _pose(station), strict=True):
            add_text(location, tag, value)
        # A bearing from nowhere, or with no north, must not reach the map.
        placed = station.latitude_deg is not None and station.heading_deg is not None
        add_text(root, "DOA", first.azimuth)
        add_text(root, "PWR", f"{max(0, 10 + first.snr_db) if placed else 0:.1f}")
        add_text(root, "CONF", first.confidence * placed)
        return bytes(tostring(root, encoding="utf-8", xml_declaration=True))

    def rows(self) -> bytes:
        """One for each channel, even with no place or heading, which the phone may supply."""
        strongest = {each.hertz: each for each in reversed(self._readings())}
        return "".join(map(_row, sorted(strongest.values(), key=lambda e: -e.snr_db))).encode()


def _is_sure(track: Track) -> bool:
    known = track.azimuth_deg is not None and (track.azimuth_std_deg or 0) <= _VAGUEST_DEG
    return known and track.state == "confirmed" and not track.aliases


def _served_frequency(track: Track, stream: Stream) -> float:
    """DF Aggregator crosses two bearings only if their frequencies are equal.

    So a measured one is rounded to a grid. Its step is wide against the oscillator's error, and
    grows with the bandwidth, as the error of a spectral centroid does. It grows fourfold, so that
    two stations seldom choose different steps, and each grid is a subset of the finer ones.
    """
    hertz = track.frequency_hz or stream.array.frequency
    if not track.frequency_hz or stream.bandwidth_hz is not None:  # It was set, not measured.
        return hertz
    three_figures = 10.0 ** math.floor(math.log10(abs(hertz)) - 2)
    step = _VHF_SPACING_HZ if hertz >= _VHF_HZ else min(_HF_SPACING_HZ, three_figures)
    width = min(track.bandwidth_hz or 0, hertz)
    while step < 4 * _OSCILLATOR_ERROR * hertz or 4 * step <= width / 3:
        step *= 4
    return step * round(hertz / step)


def _pose(station: Station) -> tuple[float, float, float]:
    longitude = (station.longitude_deg or 0) - 360 * ((station.longitude_deg or 0) > 180)
    return station.latitude_deg or 0.0, longitude, (station.heading_deg or 0.0) % 360


def _row(reading: _Reading) -> str:
    """Its spectrum is a lobe as wide as the error bar, since that is what the app's map sums."""
    apart = wrap_deg(np.arange(360) - reading.azimuth)
    lobe = _LOBE_DB * np.exp(-((apart / max(reading.deviation, _NARROWEST_LOBE_DEG)) ** 2) / 2)
    name = reading.station.name or "capastream"
    cells = [
        reading.time_ms,
        round(-reading.azimuth % 360, 2),
        reading.confidence,
        f"{reading.snr_db:.1f}",
        reading.hertz,
        "Custom",
        reading.latency_ms,
        "".join(c if c.isprintable() and c not in ',"<>' else "_" for c in name),
        *(pose := _pose(reading.station)),
        pose[2],
        "GPS",
        *"RRRR",
        *(f"{level:.2f}" for level in lobe),
    ]
    return ", ".join(map(str, cells)) + " \n"
