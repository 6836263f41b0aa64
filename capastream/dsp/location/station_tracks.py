"""Links one station's bearings into tracks. A wild bearing starts one that soon fails."""

from dataclasses import replace

import numpy as np

from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.bearings import Bearing, same_channel, same_channels
from capastream.dsp.location.fixed_track import FixedTrack
from capastream.dsp.location.geodesy import Place, path, wrapped
from capastream.dsp.location.running_fix import RunningFix

# A bearing joins a track if that makes it likelier than being one of the tenth that are wild.
_LEAST_DENSITY = 0.1 / 360
# Further than a satellite fix wanders.
_MOVED_METRES = 15.0
_MOST_TRACKS = 256
# On one channel of a moving station: twice as many as the sources that an update has by default.
_MOST_UNHEARD = 32


class StationTracks:
    def __init__(self, name: str, home: Place) -> None:
        self.name, self._home = name, home
        self.moves = False
        self.tracks: list[BearingTrack] = []

    def take(self, bearings: list[Bearing]) -> None:
        """The bearings of one update, which share a time and a place."""
        if not bearings:
            return
        if not self.moves:
            self._see_if_moved(bearings[0].place)
        alike = same_channels(
            [t.latest.channel for t in self.tracks], [b.channel for b in bearings]
        )
        listening = np.flatnonzero(alike.any(axis=1))
        tracks = [self.tracks[number] for number in listening]
        hit, used = set[BearingTrack](), set[int]()
        for row, column, lobe, density in _pairings(tracks, bearings, alike[listening]):
            if (track := tracks[row]) not in hit and column not in used:
                self._credit(track, bearings[column].time)
                track.hit(bearings[column], lobe, density)
                hit.add(track)
                used.add(column)
        together = [track for track in hit if track.confirmed and isinstance(track, RunningFix)]
        for track in together:
            track.heard_with.update(together)
        if self.moves:
            self._shed([t for t in tracks if t not in hit], _MOST_UNHEARD, bearings[0].time)
        for track in tracks:
            if track not in hit:
                track.miss()
        kind = RunningFix if self.moves else FixedTrack
        self.tracks = [track for track in self.tracks if not track.failed]
        born = [kind(self.name, each) for number, each in enumerate(bearings) if number not in used]
        self.tracks += born[:_MOST_TRACKS]
        self._shed(self.tracks, _MOST_TRACKS, bearings[0].time)

    def _credit(self, track: BearingTrack, time: float) -> None:
        """A pause adds to a track's persistence only if no other source appeared during it.

        Where sources come and go, an old track is soon crossed by a new one by chance.
        """
        since, channel = track.latest.time, track.latest.channel
        if not any(
            other.born > since and other.confirmed and same_channel(channel, other.latest.channel)
            for other in self.tracks
        ):
            track.persistence += max(0.0, time - since)

    def _shed(self, tracks: list[BearingTrack], most: int, time: float) -> None:
        """Keep the `most` of these with the least ratio of time unheard to persistence."""
        if len(tracks) > most:
            ranked = sorted(tracks, key=lambda t: (time - t.latest.time) / (1 + t.persistence))
            shed = set(ranked[most:])
            self.tracks = [track for track in self.tracks if track not in shed]

    def _see_if_moved(self, place: Place) -> None:
        """If so, all that each track has seen from home becomes a running fix's first bearing."""
        if place == self._home or path(self._home, place).metres < _MOVED_METRES:
            return
        self.moves, fixed, self.tracks = True, self.tracks, []
        for track in fixed:
            line, *aliases = track.lines(track.latest.time)
            lobes = tuple(each.bearing for each in (line, *aliases))
            first = replace(track.latest, lobes=lobes, variance=line.random_variance, repeats=1.0)
            self.tracks.append(successor := RunningFix(self.name, first))
            successor.confirmed, successor.evidence = track.confirmed, track.evidence
            successor.persistence = track.persistence

    def forget(self, before: float) -> None:
        self.tracks = [track for track in self.tracks if track.latest.time >= before]

    def current(self, time: float, since: float) -> list[BearingTrack]:
        """The tracks heard `since` then: those confirmed, and the young ones that may be."""
        heard = [track for track in self.tracks if track.latest.time >= since]
        confirmed = self._distinct([track for track in heard if track.confirmed], time)
        return confirmed + [
            track
            for track in heard
            if not track.confirmed
            and track.evidence >= 0
            and (
                track.evidence > 0
                or not any(same_channel(track.latest.channel, c.latest.channel) for c in confirmed)
            )
        ]

    def _distinct(self, tracks: list[BearingTrack], time: float) -> list[BearingTrack]:
        """Of two that point one way and take turns, the later heard stands for both."""
        if self.moves:  # Crossing joins those.
            return tracks
        lines, kept = {track: track.lines(time)[0] for track in tracks}, list[BearingTrack]()

        def repeats(track: BearingTrack, other: BearingTrack) -> bool:
            apart = wrapped(lines[track].bearing - lines[other].bearing)
            return (
                same_channel(track.latest.channel, other.latest.channel)
                and track.latest.time != other.latest.time
                and apart**2 < 4 * (track.latest.variance + other.latest.variance)
            )

        for track in sorted(tracks, key=lambda track: -track.latest.time):
            if any(repeats(track, other) for other in kept):
                self.tracks.remove(track)
            else:
                kept.append(track)
        return kept


def _pairings(
    tracks: list[BearingTrack], bearings: list[Bearing], alike: np.ndarray
) -> list[tuple[int, int, float, float]]:
    """The track, bearing, lobe and density of each possible link, in the order of their claims."""
    if not tracks:
        return []
    owners = [number for number, bearing in enumerate(bearings) for _ in bearing.lobes]
    lobes = [lobe for bearing in bearings for lobe in bearing.lobes]
    forecasts = np.array([track.forecast(bearings[0].time, bearings[0].place) for track in tracks])
    weights, centres, variances = forecasts.T[..., None]
    stated = [bearings[number].variance for number in owners]
    variances = variances + np.outer([track.excess for track in tracks], stated)
    heights = np.exp(-(wrapped(np.array(lobes) - centres) ** 2) / (2 * variances))
    densities = np.sum(weights * heights / np.sqrt(2 * np.pi * variances), axis=0)
    rows, columns = np.nonzero(alike[:, owners] & (densities > _LEAST_DENSITY))
    links = [
        (tracks[row].confirmed, float(densities[row, column]), lobes[column], row, owners[column])
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
    return [(row, own, lobe, density) for _, density, lobe, row, own in sorted(links, reverse=True)]
