"""The message that a `Locator` sends."""

from typing import Literal, Self

import msgspec
from msgspec.structs import asdict, replace

from capastream.dsp.location.fix import Fix
from capastream.dsp.location.geodesy import Place
from capastream.runtime.wire import Message

Reason = Literal["no_data", "no_place", "no_heading", "stale_position"]

EXPLANATIONS: dict[Reason, str] = {
    "no_data": "has sent no data; check its address, and that it is running",
    "no_place": "has no place; give its array latitude_deg and longitude_deg",
    "no_heading": "has no heading; give its array heading_deg, or if it is a vehicle, move it",
    "stale_position": "has no fresh position; check its satellite receiver",
}
MOST_ROUTE_POINTS = 4000
UNHEARD_STATIONS, CLOCK_SET_BACK = "unheard_stations", "clock_set_back"
"""A `StationSource`'s notices: the names of those that have sent no data yet, and the time in
nanoseconds to which it has set their common clock back."""


class StationState(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    latitude_deg: float
    longitude_deg: float
    silent: bool
    bearings_deg: list[float]


class LeftOut(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    reason: Reason


class EndedFix(Fix, frozen=True, kw_only=True):
    time: float
    """When it was last detected, in seconds."""

    @classmethod
    def of(cls, fix: Fix, time: float) -> Self:
        return cls(**asdict(replace(fix, state="ended")), time=time)


class Fixes(Message, frozen=True, kw_only=True, tag="fixes"):
    """A message with where the transmitters are. `to_dict()` gives it as JSON has it.

    Attributes
    ----------
    time, time_ns
        In seconds and in nanoseconds.
    fixes : list of Fix
    ambiguous : list of Fix
        Crossings that the stations cannot tell from ghosts. Some of them may be transmitters.
    ended : list of Fix
        Those that have ended since the last report, or in an interim message since the last
        message. Each has the `time` of its last detection.
    stations : list
        Each with its `name`, `latitude_deg` and `longitude_deg`, whether it is `silent`, and its
        `bearings_deg`.
    left_out : list
        The stations that can give no bearings, each with its `name` and the `reason`: "no_data",
        "no_place", "no_heading" or "stale_position".
    routes : dict
        For each station that has moved since the last message, the (latitude, longitude) it passed.
    interim : bool
        Whether it falls between two reports. Maps show it, but it is not printed.
    flags : list of str
        "ambiguous", "silent_station" and "station_left_out", where there is such a thing.
    """

    time_ns: int
    fixes: list[Fix] = []
    ambiguous: list[Fix] = []
    ended: list[EndedFix] = []
    stations: list[StationState] = []
    left_out: list[LeftOut] = []
    routes: dict[str, list[Place]] = {}
    interim: bool = False

    @property
    def time(self) -> float:
        return self.time_ns / 10**9

    @property
    def flags(self) -> list[str]:
        raised = {
            "ambiguous": bool(self.ambiguous),
            "silent_station": any(station.silent for station in self.stations),
            "station_left_out": bool(self.left_out),
        }
        return [flag for flag in raised if raised[flag]]

    def to_dict(self) -> dict[str, object]:
        names = "fixes", "ambiguous", "ended", "stations", "left_out"
        lists = {name: getattr(self, name) for name in names}
        return {"time": self.time, "flags": self.flags} | msgspec.to_builtins(lists)
