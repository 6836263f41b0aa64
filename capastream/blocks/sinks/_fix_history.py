"""What every map of a run holds: the present, the fixes that have ended, and the routes."""

import logging
import math
from typing import Any, NamedTuple

import msgspec

from capastream.blocks.fixes import MOST_ROUTE_POINTS, EndedFix, Fixes
from capastream.dsp.location.fix import Fix
from capastream.dsp.location.geodesy import Place
from capastream.dsp.location.polyline import Polyline
from capastream.io import maps

log = logging.getLogger(__name__)

MOST_ENDED = 2000
_MOST_TRAIL_POINTS = 200
# The default memory: by then no bearing of the transmitter before counts any more.
_TAKEOVER_SECONDS = 10.0


class Picture(NamedTuple):
    """One moment of a run. It shares nothing that changes, so any thread may use it."""

    message: Fixes
    ended: list[EndedFix]
    routes: dict[str, list[Place]]
    """Of the stations that have moved."""
    trails: dict[int, list[Place]]
    """Of the fixes that have."""

    def features(self) -> list[maps.Feature]:
        now: Any = self.message.to_dict()
        fixes = [fix | {"time": now["time"]} for fix in now["fixes"] + now["ambiguous"]]
        reasons = {each.name: each.reason for each in self.message.left_out}
        stations = [each | {"left_out": reasons.get(each["name"])} for each in now["stations"]]
        return [
            *maps.features(fixes + msgspec.to_builtins(self.ended), stations),
            *(maps.route(name, places) for name, places in self.routes.items()),
            *(maps.trail(fix_id, places) for fix_id, places in self.trails.items()),
        ]


class _Pause(NamedTuple):
    """A fix's last spell of coasting."""

    fix: Fix
    began: float
    until: float


class FixHistory:
    """Takes each message of a run, numbered from 1, in bounded memory."""

    def __init__(self) -> None:
        self.latest: Fixes | None = None
        self.count = 0
        self.forgotten = 0
        """How many ended fixes have made way for later ones."""
        self.ended_changed = 0
        """The number of the last message that changed the ended fixes."""
        self._ended: dict[int | None, tuple[int, EndedFix]] = {}
        self._unreported = set[int | None]()
        self._pauses: dict[int | None, _Pause] = {}
        self._routes: dict[str, Polyline] = {}
        self._trails: dict[int, Polyline] = {}

    @property
    def ended_count(self) -> int:
        return len(self._ended) + self.forgotten

    def add(self, message: Fixes) -> None:
        self.count += 1
        self._follow_ended(message)
        self._follow_paths(message)
        self.latest = message

    def picture(self, message: Fixes, number: float = math.inf) -> Picture:
        """As things stood at the message with this number."""
        ended = [fix for since, fix in self._ended.values() if since <= number]
        shown = {fix.id for fix in [*message.fixes, *ended]}
        routes = {name: route.places(number) for name, route in self._routes.items()}
        trails = {key: each.places(number) for key, each in self._trails.items() if key in shown}
        return Picture(
            message,
            ended,
            {name: places for name, places in routes.items() if len(places) > 1},
            {fix_id: places for fix_id, places in trails.items() if len(places) > 1},
        )

    def _follow_ended(self, message: Fixes) -> None:
        present = {fix.id for fix in message.fixes}
        # A report repeats those of the interim messages before it.
        ended = {fix.id: fix for fix in message.ended if fix.id not in self._unreported}
        self._unreported = self._unreported | ended.keys() if message.interim else set()
        ended = self._vanished_after_a_pause(message) | ended
        resumed = present & self._ended.keys()
        if ended or resumed:
            self.ended_changed = self.count
        for fix_id in resumed:
            del self._ended[fix_id]
        self._ended |= {fix_id: (self.count, fix) for fix_id, fix in ended.items()}
        while len(self._ended) > MOST_ENDED:
            oldest = next(iter(self._ended))
            del self._ended[oldest]
            self._trails.pop(oldest or 0, None)
            self.forgotten += 1
            if self.forgotten == 1:
                log.warning("a map keeps only the last %d fixes that have ended", MOST_ENDED)

    def _vanished_after_a_pause(self, message: Fixes) -> dict[int | None, EndedFix]:
        """The fixes that the locator withdraws, though their transmitters have only stopped.

        That happens when the next transmitter on a channel takes over a coasting fix's tracks. One
        that is withdrawn while it is being heard may have been a ghost, and is not kept.
        """
        before, pauses, self._pauses = self.latest, self._pauses, {}
        for fix in message.fixes:
            pause = pauses.pop(fix.id, None)
            if fix.state == "coasting":
                if not (pause and before and pause.until == before.time):
                    pause = _Pause(fix, message.time, message.time)
                self._pauses[fix.id] = pause._replace(until=message.time)
            elif pause and message.time - pause.until <= _TAKEOVER_SECONDS:
                self._pauses[fix.id] = pause
        return {fix_id: EndedFix.of(pause.fix, pause.began) for fix_id, pause in pauses.items()}

    def _follow_paths(self, message: Fixes) -> None:
        for station in message.stations:
            route = self._routes.setdefault(station.name, Polyline(MOST_ROUTE_POINTS))
            here = Place(station.latitude_deg, station.longitude_deg)
            for place in [*message.routes.get(station.name, ()), here]:
                route.add(place, self.count)
        for fix in message.fixes:
            # A coasting fix's place is a prediction.
            if fix.id and fix.speed_m_s and fix.state == "confirmed":
                trail = self._trails.setdefault(fix.id, Polyline(_MOST_TRAIL_POINTS))
                trail.add(Place(fix.latitude_deg, fix.longitude_deg), self.count)
        present = {fix.id for fix in message.fixes}
        for fix in self.latest.fixes if self.latest else ():
            if fix.id and fix.id not in present and fix.id not in self._ended:
                self._trails.pop(fix.id, None)
