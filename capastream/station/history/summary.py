"""One track's life in a row and a thinned path."""

import math

from capastream.blocks.bearings import Compass
from capastream.blocks.messages import Update
from capastream.dsp.common.results import Alias, Detection, Track
from capastream.station.database.rows import PathRow, TrackRow, as_text
from capastream.station.sectors import Sector, turn_deg

PATH_SECONDS = (1.0, 60.0)
"""The least and the most time between two points of a path."""
# In between, a point is kept once the track has moved by this much, and by two deviations.
_PATH_DEG = 0.5
_MOST_FLAGS = 16


class _Extent:
    """Of an angle that is followed through any number of turns."""

    def __init__(self) -> None:
        self._low = self._high = self._latest = math.nan

    def add(self, angle: float | None) -> None:
        if angle is None:
            return
        if math.isnan(self._latest):
            self._low = self._high = self._latest = angle
        self._latest += turn_deg(self._latest, angle)
        self._low, self._high = min(self._low, self._latest), max(self._high, self._latest)

    @property
    def limits(self) -> tuple[float | None, float | None]:
        if math.isnan(self._low):
            return None, None
        return Sector.spanning(self._low, self._high - self._low)


class TrackSummary:
    def __init__(
        self, number: int, track: Track, update: Update, now: float, is_host_time: bool
    ) -> None:
        self.id, self._is_host_time = number, is_host_time
        self.window = (update.stop - update.start) / update.stream.rate
        self.first_time, self.last_time = self._on_air(update._detection_of(track), now)
        self.is_confirmed, self.is_detected, self.has_news = False, True, False
        self.emitter: int | None = None
        self.latest = self.best = track
        self._update = self._best_update = update
        self._unread: tuple[Track, Update, float] | None = None
        self._read_at = now
        self.flags: set[str] = set()
        self.recent_flags: set[str] = set()
        self.recent_snr_db = self._snr_db = self._peak_snr_db = -math.inf
        self._azimuths, self._bearings = _Extent(), _Extent()
        self._frequencies = math.inf, -math.inf
        self._last_point: PathRow | None = None
        self._points: list[PathRow] = []

    @property
    def frequency_hz(self) -> float:
        return _frequency(self.latest, self._update)

    @property
    def mirror_bearing_deg(self) -> float | None:
        return self._update._compass.mirror_bearing(self.latest)

    def observe(self, track: Track, update: Update, now: float) -> None:
        """Windows overlap, so it reads two in a window's length, and the last before a pause."""
        self.is_detected = track.state != "coasting"
        if track.state != "confirmed":
            self.catch_up()
            return
        if update.flags:
            self.recent_flags.update(update.flags)
        self._unread, self.has_news = (track, update, now), True
        if not self.is_confirmed or abs(now - self._read_at) >= self.window / 2:
            self.catch_up()

    def catch_up(self) -> None:
        if self._unread is None:
            return
        (track, update, now), self._unread = self._unread, None
        self._read_at = now
        detection = update._detection_of(track)
        self.last_time = max(self.last_time, self._on_air(detection, now)[1])
        if not self.is_confirmed or _deviation(track) < _deviation(self.best):
            self.best, self._best_update = track, update
        self.latest, self._update = track, update
        if detection is not None and math.isfinite(detection.snr_db):
            self._snr_db = detection.snr_db
            self.recent_snr_db = max(self.recent_snr_db, self._snr_db)
            self._peak_snr_db = max(self._peak_snr_db, self._snr_db)
        self.flags.update(sorted(self.recent_flags - self.flags)[: _MOST_FLAGS - len(self.flags)])
        if not self.is_confirmed:
            self.is_confirmed = True
            self._keep_point(self.first_time)
        elif self._is_point_due():
            self._keep_point(self.last_time)

    def end(self) -> None:
        self.catch_up()
        self.is_detected = False
        if self._last_point is not None and self.last_time > self._last_point.time:
            self._keep_point(self.last_time)

    def rows(self) -> list[TrackRow | PathRow]:
        """Its own, and the points since the last call."""
        best, compass = self.best, self._best_update._compass
        azimuths, bearings, aliases = (
            self._azimuths.limits,
            self._bearings.limits,
            _aliases(best, compass),
        )
        row = TrackRow(
            id=self.id,
            first_time=self.first_time,
            last_time=self.last_time,
            is_host_time=self._is_host_time,
            emitter=self.emitter,
            azimuth_deg=best.azimuth_deg,
            elevation_deg=best.elevation_deg,
            bearing_deg=best.bearing_deg,
            azimuth_std_deg=best.azimuth_std_deg,
            bearing_std_deg=None if best.bearing_deg is None else compass.bearing_std(best),
            frequency_hz=_frequency(best, self._best_update),
            bandwidth_hz=best.bandwidth_hz,
            snr_db=self._peak_snr_db if math.isfinite(self._peak_snr_db) else None,
            azimuth_low=azimuths[0],
            azimuth_high=azimuths[1],
            bearing_low=bearings[0],
            bearing_high=bearings[1],
            frequency_low=self._frequencies[0],
            frequency_high=self._frequencies[1],
            aliases=as_text(aliases) if aliases else None,
            flags=as_text(sorted(self.flags)) if self.flags else None,
        )
        points, self._points = self._points, []
        return [row, *points]

    def _on_air(self, detection: Detection | None, now: float) -> tuple[float, float]:
        """Within the window that ends `now`."""
        measurement = detection and detection.measurement
        first, last = measurement.on_air if measurement else (-0.5, 0.5)
        return now + (first - 0.5) * self.window, now + (last - 0.5) * self.window

    def _is_point_due(self) -> bool:
        point, track = self._last_point, self.latest
        assert point is not None
        if (elapsed := self.last_time - point.time) < PATH_SECONDS[0]:
            return False
        changes = [
            (point.azimuth_deg, track.azimuth_deg, track.azimuth_std_deg),
            (point.bearing_deg, track.bearing_deg, track.azimuth_std_deg),
            (point.elevation_deg, track.elevation_deg, track.elevation_std_deg),
        ]
        return (
            elapsed >= PATH_SECONDS[1]
            or abs(self.frequency_hz - point.frequency_hz) > max(1, (track.bandwidth_hz or 0) / 2)
            or any(
                abs(turn_deg(before or 0, after or 0)) > max(_PATH_DEG, 2 * (deviation or 0))
                for before, after, deviation in changes
            )
        )

    def _keep_point(self, time: float) -> None:
        """SQLite stores a whole number in fewer bytes, so frequency and SNR are rounded."""
        track, frequency = self.latest, round(self.frequency_hz)
        self._last_point = PathRow(
            track=self.id,
            time=time,
            azimuth_deg=track.azimuth_deg,
            elevation_deg=track.elevation_deg,
            bearing_deg=track.bearing_deg,
            frequency_hz=frequency,
            snr_db=round(self._snr_db) if math.isfinite(self._snr_db) else None,
        )
        self._points.append(self._last_point)
        self._azimuths.add(track.azimuth_deg)
        self._bearings.add(track.bearing_deg)
        self._frequencies = (
            min(self._frequencies[0], frequency),
            max(self._frequencies[1], frequency),
        )


def _frequency(track: Track, update: Update) -> float:
    return update.stream.array.frequency if track.frequency_hz is None else track.frequency_hz


def _deviation(track: Track) -> float:
    return track.azimuth_std_deg or track.elevation_std_deg or math.inf


def _aliases(track: Track, compass: Compass) -> list[dict[str, float | None]]:
    """The other directions that fit as well, mirror images among them."""
    names = "azimuth_deg", "elevation_deg", "bearing_deg"
    others = [{name: getattr(alias, name) for name in names} for alias in track.aliases]
    lobes: list[Track | Alias] = [track, *track.aliases]
    for lobe in lobes:
        if (mirror := compass.mirror_bearing(lobe)) is not None:
            others.append(dict.fromkeys(names) | {"bearing_deg": mirror})
    return others
