"""Links one station's bearings into tracks. A wild bearing starts one that soon fails."""

from dataclasses import replace

from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.bearings import Bearing, same_channel
from capastream.dsp.location.fixed_track import FixedTrack
from capastream.dsp.location.geodesy import Place, path, wrapped
from capastream.dsp.location.running_fix import RunningFix

# A bearing joins a track if that makes it likelier than being one of the tenth that are wild.
_LEAST_DENSITY = 0.1 / 360
# Further than a satellite fix wanders.
_MOVED_METRES = 15.0
_MOST_TRACKS = 256


class StationTracks:
    def __init__(self, name: str, home: Place) -> None:
        self.name, self._home = name, home
        self.moves = False
        self.tracks: list[BearingTrack] = []

    def take(self, bearings: list[Bearing]) -> None:
        """The bearings of one update."""
        if bearings and not self.moves:
            self._see_if_moved(bearings[0].place)
        pairings = [
            (track.confirmed, *_best_lobe(track, bearing), row, column)
            for row, track in enumerate(self.tracks)
            for column, bearing in enumerate(bearings)
            if same_channel(track.latest.channel, bearing.channel)
        ]
        hit, used = set[int](), set[int]()
        for _, density, lobe, row, column in sorted(pairings, reverse=True):
            if density > _LEAST_DENSITY and row not in hit and column not in used:
                self.tracks[row].hit(bearings[column], lobe, density)
                hit.add(row)
                used.add(column)
        for row in {row for *_, row, _ in pairings} - hit:
            self.tracks[row].miss()
        kind = RunningFix if self.moves else FixedTrack
        self.tracks = [track for track in self.tracks if not track.failed]
        born = [kind(self.name, each) for number, each in enumerate(bearings) if number not in used]
        self.tracks += born[: _MOST_TRACKS - len(self.tracks)]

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


def _best_lobe(track: BearingTrack, bearing: Bearing) -> tuple[float, float]:
    return max((track.density(bearing, lobe), lobe) for lobe in bearing.lobes)
