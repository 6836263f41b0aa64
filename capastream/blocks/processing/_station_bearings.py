"""From one station's updates to bearings."""

import math
from collections import deque

from capastream.arrays.station import Station
from capastream.blocks.messages import Update
from capastream.dsp.common.results import Alias, Detection
from capastream.dsp.location.bearings import Bearing, Channel, Estimate
from capastream.dsp.location.geodesy import Place, between

_ASSUMED_DEG, _FINEST_DEG, _VAGUEST_DEG = 2.0, 1e-4, 45.0
# The widths, as shares of a frequency, of a station's tuning and of a signal that states none.
_TUNING_WIDTH, _SIGNAL_WIDTH = 0.02, 2e-5
_FINEST_RANGE = 1e-3
_REMEMBERED_PLACES = 256


class StationReader:
    def __init__(self, heading_error_deg: float) -> None:
        self._heading_error = heading_error_deg
        self._last: Update | None = None
        self._places: deque[tuple[float, Place]] = deque(maxlen=_REMEMBERED_PLACES)
        self.window = 0.0
        self.has_heading = False
        """Whether its azimuths can be made bearings, by its heading or by bearings of its own."""
        self._states_bearings = False

    @property
    def place(self) -> Place:
        return self._places[-1][1]

    def repeats(self, update: Update) -> bool:
        last = self._last
        return last is not None and (last.time_ns, last.detections) == (
            update.time_ns,
            update.detections,
        )

    def bearings(self, update: Update, station: Station, place: Place) -> list[Bearing]:
        last, self._last, length = self._last, update, update.stop - update.start
        hop = 0 if last is None else update.stop - last.stop
        if update.stream.stated_rate is not None:
            self.window = length / update.stream.rate
        elif last is not None and hop > 0 and update.time > last.time and not update.flags:
            self.window = length * (update.time - last.time) / hop
        if update.detections:
            self._states_bearings = any(each.bearing_deg is not None for each in update.detections)
        self.has_heading = station.heading_deg is not None or (
            self._states_bearings and "no_heading" not in update.flags
        )
        self._places.append((update.time, place))
        time = update.time - self.window / 2
        error = self._heading_error if station.heading_std_deg is None else station.heading_std_deg
        noise = station.heading_noise_deg or 0.0
        return [
            Bearing(
                time=time,
                place=self._place_at(time),
                altitude_m=station.altitude_m,
                lobes=lobes,
                variance=deviation**2,
                heading=(station.heading_deg or 0.0) % 360,
                heading_variance=error**2,
                window=self.window,
                repeats=max(1.0, length / hop) if hop > 0 else 1.0,
                channel=_channel(found, station),
                elevation=_elevation(found),
                nearness=_nearness(found),
            )
            for found in update.detections
            if found.significant
            and (lobes := _lobes(found, station))
            and (deviation := math.hypot(_deviation(found.azimuth_std_deg), noise)) < _VAGUEST_DEG
        ]

    def _place_at(self, time: float) -> Place:
        """A detection is of its window's centre, and a station's place of the window's end."""
        until, place = self._places[-1]
        for since, earlier in reversed(self._places):
            if since <= time < until and earlier != place:
                return between(earlier, place, (time - since) / (until - since))
            until, place = since, earlier
            if since <= time:
                break
        return place


def _deviation(stated: float | None) -> float:
    return _ASSUMED_DEG if stated is None else max(stated, _FINEST_DEG)


def _lobes(found: Detection, station: Station) -> tuple[float, ...]:
    directions: list[Detection | Alias] = [found, *found.aliases]
    heading, axis = station.heading_deg, station.line_azimuth_deg
    if found.bearing_deg is not None and found.azimuth_deg is not None:
        heading = found.bearing_deg + found.azimuth_deg
    if heading is None or found.azimuth_deg is None:
        lobes = [each.bearing_deg for each in directions if each.bearing_deg is not None]
    else:
        azimuths = [each.azimuth_deg for each in directions if each.azimuth_deg is not None]
        mirrored = [] if axis is None else [2 * axis - azimuth for azimuth in azimuths]
        lobes = [heading - azimuth for azimuth in azimuths + mirrored]
    return tuple(lobe % 360 for lobe in lobes) if all(map(math.isfinite, lobes)) else ()


def _channel(found: Detection, station: Station) -> Channel | None:
    if (hertz := found.frequency_hz or 0) > 0:
        return Channel(hertz, abs(found.bandwidth_hz or _SIGNAL_WIDTH * hertz))
    if (hertz := station.frequency_hz or 0) > 0:
        return Channel(hertz, _TUNING_WIDTH * hertz)
    return None


def _elevation(found: Detection) -> Estimate | None:
    """One with no error bar was given, and not measured."""
    if found.elevation_deg is None or not abs(found.elevation_deg) <= 90:
        return None
    if not 0 < (found.elevation_std_deg or 0) < _VAGUEST_DEG:
        return None
    return Estimate(found.elevation_deg, _deviation(found.elevation_std_deg) ** 2)


def _nearness(found: Detection) -> Estimate | None:
    if not (found.range_m and found.range_std_m and 1e-3 < found.range_m < 1e7):
        return None
    rise = math.radians(min(abs(found.elevation_deg or 0), 89))
    nearness = 1 / (found.range_m * math.cos(rise))
    tilt = math.tan(rise) * math.radians(found.elevation_std_deg or 0)
    share = math.hypot(found.range_std_m / found.range_m, tilt, _FINEST_RANGE)
    return Estimate(nearness, (nearness * share) ** 2) if share < 1 else None
