"""Fixes over time: which tracks count, which fix is which, and what to say of silent ones."""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from capastream.dsp.location.association import Group, Lead, Member, associate
from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.bearings import Bearing, Channel, same_channel, same_channels
from capastream.dsp.location.crossing import Crossing
from capastream.dsp.location.fix import Fix, State
from capastream.dsp.location.geodesy import Place, ellipse, mahalanobis, moved, offsets
from capastream.dsp.location.running_fix import RunningFix
from capastream.dsp.location.station_tracks import StationTracks
from capastream.dsp.location.suspects import suspects

# A moving station needs its old bearings, which were taken from elsewhere.
_RUNNING_SECONDS = 600.0
_HEARD_SECONDS = 2.0
_SAME_FIX = 4.0
_BURST = math.log(100)
# The association has at most so many passes for a plan, or for each second since the last one.
_PASSES, _LONGEST_SEARCH_SECONDS = 2, 5.0


class Plan(NamedTuple):
    fixes: list[Fix]
    ambiguous: list[Fix]
    lines: dict[str, list[float]]
    """The bearings that each station that is not silent has now."""
    ended: list[tuple[Fix, float]]
    """The fixes that expired since the previous plan, each with the time it was last detected."""


@dataclass
class _Station:
    tracks: StationTracks
    heard: float
    interval: float = 0.0
    window: float = 0.0


@dataclass(eq=False)
class _Known:
    id: int
    group: Group
    time: float
    heard: float
    velocity: np.ndarray
    channel: Channel | None
    life: float
    doubted: bool = False

    def at(self, time: float) -> Crossing:
        """Unheard, one that moves keeps its course, and may have strayed by half as far."""
        crossing, way = self.group.crossing, self.velocity * (time - self.time)
        if not way.any():
            return crossing
        covariance = crossing.covariance + np.eye(2) * (way @ way) / 4
        return replace(crossing, place=moved(crossing.place, *way), covariance=covariance)

    def ended(self) -> Fix:
        return _fix(self.id, "ended", self.group, self.group.crossing, self.velocity)


class FixManager:
    def __init__(self, memory: float, coast: float, first_id: int = 1) -> None:
        self._memory, self._coast, self.next_id = memory, max(coast, memory), first_id
        self._stations: dict[str, _Station] = {}
        self._known: list[_Known] = []
        self._last = -math.inf
        self._leads: list[Lead] = []
        self._random = np.random.default_rng(0)

    def take(
        self, name: str, time: float, window: float, place: Place, bearings: list[Bearing]
    ) -> None:
        """One update of one station, even if it heard nothing."""
        station = self._stations.setdefault(name, _Station(StationTracks(name, place), time))
        if time > station.heard:
            # One long pause is an outage, and two are the station's pace.
            pause = min(time - station.heard, max(4 * station.interval, self._memory))
            station.interval, station.heard = pause, time
        station.window = window
        station.tracks.take(bearings)

    def plan(self, time: float, last: bool = False) -> Plan:
        """For the `last` one, tracks too young to be confirmed are all that there will be."""
        current = self._current(time)
        members = [
            Member(track, line, lobe)
            for track in current
            for lobe, line in enumerate(track.lines(time))
        ]
        before = [
            known.group.tracks for known in self._known if known.group.firm and not known.doubted
        ]
        settled, doubted = list[Group](), list[Group]()
        passes = round(_PASSES * min(max(1, time - self._last), _LONGEST_SEARCH_SECONDS))
        leads, self._leads = self._leads, []
        for channel in _by_channel(members):
            sure, unsure, best = associate(channel, before, leads, passes, self._random)
            self._leads += best
            suspect = suspects(sure, {member.track for member in channel})
            fit = [g for g in sure + unsure if self._is_fit_to_report(g, last)]
            settled += [group for group in fit if group in sure and group not in suspect]
            doubted += [group for group in fit if group not in settled]
        ended = [(known.ended(), known.heard) for known in self._follow(settled, doubted, time)]
        fixes = [self._report(known, time) for known in self._known if not known.doubted]
        self._last = time
        ambiguous = [
            _fix(None, "ambiguous", group, group.crossing, np.zeros(2)) for group in doubted
        ]
        return Plan(fixes, ambiguous, self._bearings_now(members, time), ended)

    def end_all(self) -> list[tuple[Fix, float]]:
        """Every fix, as `Plan.ended` has them, for when the stations' time starts afresh."""
        return [(known.ended(), known.heard) for known in self._known if not known.doubted]

    def _patience(self, station: _Station) -> float:
        return max(self._memory / 2, 2 * station.interval, station.window)

    def _is_silent(self, station: _Station, time: float) -> bool:
        return time - station.heard > self._patience(station)

    def _current(self, time: float) -> list[BearingTrack]:
        current = []
        for station in self._stations.values():
            tracks, memory = station.tracks, 2 * self._patience(station)
            life = max(self._coast, _RUNNING_SECONDS if tracks.moves else memory)
            tracks.forget(time - life)
            if tracks.moves or not self._is_silent(station, time):
                current += tracks.current(time, time - (life if tracks.moves else memory))
        return current

    def _bearings_now(self, members: list[Member], time: float) -> dict[str, list[float]]:
        return {
            name: [
                float(track.lobe if isinstance(track, RunningFix) else line.bearing) % 360
                for track, line, _ in members
                if track.station == name and time - track.latest.time <= self._patience(station)
            ]
            for name, station in self._stations.items()
            if not self._is_silent(station, time)
        }

    def _is_fit_to_report(self, group: Group, last: bool) -> bool:
        """A burst confirms no track. It counts if a redundant line agrees, or if it is alone."""
        young = [track for track in group.tracks if not track.confirmed]
        excused = last or (group.crossing.dof > 0 and group.crossing.agreement > 0)
        return not group.crossing.vague and all(
            excused and not isinstance(track, RunningFix) and self._is_hardly_wild(track, last)
            for track in young
        )

    def _is_hardly_wild(self, track: BearingTrack, last: bool) -> bool:
        others = self._stations[track.station].tracks.tracks
        alike = [each for each in others if same_channel(each.latest.channel, track.latest.channel)]
        all_there_is = last and all(each.born == track.born for each in alike)
        return track.evidence > _BURST or len(alike) == 1 or all_there_is

    def _follow(self, settled: list[Group], doubted: list[Group], time: float) -> list[_Known]:
        """Update the known fixes, and return those that expired while they were not doubted."""
        unmatched, followed = list(self._known), list[_Known]()
        settled = sorted(settled, key=lambda group: -group.score)
        likenesses = _likenesses(settled, self._known, time)
        for group, likeness in zip(settled, likenesses, strict=True):
            heard = max(track.latest.time + track.latest.window / 2 for track in group.tracks)
            if likeness.max(initial=0) > 0:
                unmatched.remove(known := self._known[(match := int(likeness.argmax()))])
                likenesses[:, match] = 0
                # With nothing new, tracks only age, and the last fix stays the best.
                if heard <= known.heard and group.tracks <= known.group.tracks:
                    followed.append(replace(known, doubted=False))
                    continue
                number = known.id
            elif _likenesses([group], followed, time).any():
                continue  # The tracks that its transmitter had before a manoeuvre.
            else:
                number, self.next_id = self.next_id, self.next_id + 1
            running = any(isinstance(track, RunningFix) for track in group.tracks)
            life = max(self._coast, _RUNNING_SECONDS * running)
            speed = group.velocity()
            followed.append(_Known(number, group, time, heard, speed, _channel(group), life))
        claimed = {track for group in settled + doubted for track in group.tracks}
        for known in unmatched:
            known.doubted |= not claimed.isdisjoint(known.group.tracks)
        reported = {known.id for known in self._known}
        every = sorted(followed + unmatched, key=lambda known: known.id)
        self._known = [known for known in every if time - known.heard <= known.life]
        expired = [known for known in every if time - known.heard > known.life]
        # A slow station's tracks can outlive their fix, which must end only once.
        return [known for known in expired if known.id in reported and not known.doubted]

    def _report(self, known: _Known, time: float) -> Fix:
        heard = known.heard >= min(self._last, time - _HEARD_SECONDS)
        state: State = "confirmed" if heard else "coasting"
        return _fix(known.id, state, known.group, known.at(time), known.velocity)


def _likenesses(groups: list[Group], known: list[_Known], time: float) -> np.ndarray:
    """Above zero where two may be one transmitter: by their tracks, and else by their places."""
    if not (groups and known):
        return np.zeros((len(groups), len(known)))
    now, expected = [group.crossing for group in groups], [each.at(time) for each in known]
    apart = offsets(np.array([c.place for c in now]), np.array([c.place for c in expected]))
    covariances = np.array([c.covariance for c in now])[:, None] + [c.covariance for c in expected]
    near = np.maximum(0, 1 - mahalanobis(apart, covariances) / _SAME_FIX)
    shared = np.array([[len(k.group.tracks & group.tracks) for k in known] for group in groups])
    enough = shared >= [min(2, len(each.group.tracks)) for each in known]
    alike = same_channels([_channel(group) for group in groups], [each.channel for each in known])
    return alike * (near + shared * enough)


def _channel(group: Group) -> Channel | None:
    """As the stations that know it best have it."""
    channels = [track.latest.channel for track in group.tracks if track.latest.channel]
    if not channels:
        return None
    width = min(channel.width for channel in channels)
    return Channel(median(each.frequency for each in channels if each.width <= 2 * width), width)


def _by_channel(members: list[Member]) -> list[list[Member]]:
    """Sets of lines that no transmitter could share between them."""
    linked = same_channels([member.track.latest.channel for member in members])
    count, labels = connected_components(linked)
    return [[members[n] for n in np.flatnonzero(labels == label)] for label in range(count)]


def _fix(
    number: int | None, state: State, group: Group, crossing: Crossing, speed: np.ndarray
) -> Fix:
    major, minor, bearing = ellipse(crossing.covariance)
    channel, moves = _channel(group), speed.any()
    return Fix(
        id=number,
        state=state,
        latitude_deg=crossing.place.latitude_deg,
        longitude_deg=crossing.place.longitude_deg,
        major_m=major,
        minor_m=minor,
        major_bearing_deg=bearing,
        frequency_hz=channel.frequency if channel else None,
        stations=sorted(group.stations),
        altitude_m=None if crossing.altitude_m is None else float(crossing.altitude_m),
        speed_m_s=math.hypot(*speed) if moves else None,
        course_deg=math.degrees(math.atan2(*speed)) % 360 if moves else None,
    )
