"""The message that a `Locator` sends."""

import msgspec

from capastream.dsp.location.fix import Fix
from capastream.runtime.wire import Message


class StationState(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    latitude_deg: float
    longitude_deg: float
    silent: bool
    bearings_deg: list[float]


class Fixes(Message, frozen=True, kw_only=True, tag="fixes"):
    """A message with where the transmitters are. `to_dict()` gives it as JSON has it.

    Attributes
    ----------
    time, time_ns
        In seconds and in nanoseconds.
    fixes : list of Fix
    ambiguous : list of Fix
        Crossings that the stations cannot tell from ghosts. Some of them may be transmitters.
    stations : list
        Each with its `name`, `latitude_deg` and `longitude_deg`, whether it is `silent`, and its
        `bearings_deg`.
    flags : list of str
        "ambiguous" and "silent_station", where there is such a thing.
    """

    time_ns: int
    fixes: list[Fix] = []
    ambiguous: list[Fix] = []
    stations: list[StationState] = []

    @property
    def time(self) -> float:
        return self.time_ns / 10**9

    @property
    def flags(self) -> list[str]:
        silent = any(station.silent for station in self.stations)
        return ["ambiguous"] * bool(self.ambiguous) + ["silent_station"] * silent

    def to_dict(self) -> dict[str, object]:
        lists = {"fixes": self.fixes, "ambiguous": self.ambiguous, "stations": self.stations}
        return {"time": self.time, "flags": self.flags} | msgspec.to_builtins(lists)
