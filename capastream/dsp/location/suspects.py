"""Which fixes of moving stations may be of an alias, of a reflector, or of something that moves."""

from collections.abc import Iterable

from capastream.dsp.location.association import Group
from capastream.dsp.location.bearing_track import BearingTrack
from capastream.dsp.location.running_fix import RunningFix

# A reflector shows to a passing car for less than the second time, and mostly for under the first.
_BRIEF_SECONDS, _REFLECTION_SECONDS = 15.0, 60.0
# Sources that are there together differ in persistence only by the updates that miss one.
_AS_LONG = 0.9
# After such a turn, a track that followed an alias would have been lost.
_TELLING_TURN_DEG = 30.0


def suspects(sure: list[Group], tracks: Iterable[BearingTrack]) -> list[Group]:
    """Among the groups of one channel, which has these `tracks`."""
    if not (running := [group for group in sure if _needs_a_moving_station(group)]):
        return []
    any_moves = any(group.velocity().any() for group in sure)
    placed = {track for group in sure if not group.crossing.vague for track in group.tracks}
    rivals = [track for track in tracks if track.confirmed]
    return [
        group
        for group in running
        if _may_be_reflector(group, rivals, placed)
        or (len(_running(group)) == len(group.tracks) and (any_moves or _may_be_alias(group)))
    ]


def _running(group: Group) -> list[RunningFix]:
    return [track for track in group.tracks if isinstance(track, RunningFix)]


def _needs_a_moving_station(group: Group) -> bool:
    fixed = [line for track, line, _ in group.members if not isinstance(track, RunningFix)]
    return len(fixed) < 2 and not any(line.has_range for line in fixed)


def _may_be_alias(group: Group) -> bool:
    return len(group.stations) == 1 and all(
        len(track.latest.lobes) > 1 and track.turned < _TELLING_TURN_DEG
        for track in _running(group)
    )


def _may_be_reflector(group: Group, rivals: list[BearingTrack], placed: set[BearingTrack]) -> bool:
    """Whether a rival may be its source, which persists for longer.

    Of two that have persisted about as long, either may yet be the source: for a brief time, and
    for as long as the rival has no place, since the reflector is the nearer and is placed first.
    """
    # A track that fits badly has a wide gate, in which it collects one reflection after another.
    if any(track.persistence / track.misfit >= _REFLECTION_SECONDS for track in _running(group)):
        return False
    seconds = max(track.persistence for track in _running(group))
    stations = {track.station for track in _running(group)}

    def may_be_source(rival: BearingTrack) -> bool:
        if rival in placed and seconds < _AS_LONG * rival.persistence:
            return True
        undecided = rival.station in stations and (seconds < _BRIEF_SECONDS or rival not in placed)
        return undecided and seconds < 2 * rival.persistence

    return any(may_be_source(rival) for rival in rivals if rival not in group.tracks)
