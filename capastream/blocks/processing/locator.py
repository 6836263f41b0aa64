import logging
import time
from collections.abc import Iterator
from typing import Any

from capastream.arrays.station import Station
from capastream.blocks.fixes import (
    CLOCK_SET_BACK,
    MOST_ROUTE_POINTS,
    UNHEARD_STATIONS,
    EndedFix,
    Fixes,
    LeftOut,
    Reason,
    StationState,
)
from capastream.blocks.messages import Update
from capastream.blocks.processing._station_bearings import StationReader
from capastream.blocks.processing._station_roll import MOST_STATIONS, StationRoll
from capastream.dsp.location.fix import Fix
from capastream.dsp.location.fix_manager import FixManager
from capastream.dsp.location.geodesy import Place
from capastream.dsp.location.polyline import Polyline
from capastream.errors import InputError
from capastream.printable import printable_arguments
from capastream.runtime.block import Block
from capastream.runtime.silence import STALL_SECONDS
from capastream.runtime.wire import Notice
from capastream.settings import Settings, setting

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)

_PLAN_NS = 10**9


class LocatorSettings(Settings):
    every: float = setting(
        1.0,
        "The seconds between its reports. Bearings are crossed at least once a second regardless, "
        "and each report lists the fixes that have ended since the one before.",
        ge=1e-3,
        lt=1e9,
    )
    heading_error_deg: float = setting(
        2.0, "How far the heading may be off, at a station whose array does not say.", ge=0, le=45
    )
    memory: float = setting(
        10.0,
        "The seconds for which a fixed station's last bearing counts. After half as long with no "
        "update, the station is silent.",
        gt=0,
    )
    coast: float = setting(
        30.0,
        "The seconds that a silent transmitter keeps its fix. One that a moving station found "
        "keeps it for ten minutes or more.",
        ge=0,
    )
    interim: bool = setting(
        False,
        "Whether to send each second between reports too, marked `interim`, to keep maps current.",
    )
    first_id: int = setting(1, "Ids count up from here.")


class Locator(Block):
    """Crosses stations' bearings: each `Update` in, and `Fixes` out at a steady pace.

    Feed it from a `StationSource`, from a `Merge` of several chains, or from one chain on a station
    that moves. Each needs a place and a heading.

    Examples
    --------
    >>> merge, sink, graph = cs.Merge(), cs.Collector(), cs.Flowgraph()
    >>> for name, longitude, azimuth in [("west", -0.01, -45), ("east", 0.01, 45)]:
    ...     site = dict(name=name, latitude_deg=0, longitude_deg=longitude, heading_deg=0)
    ...     ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7, **site)
    ...     scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=azimuth, elevation_deg=0)], duration=1)
    ...     _ = graph.connect(cs.FrontEnd(scene), cs.DirectionFinder(), merge)
    >>> graph.connect(merge, cs.Locator(), sink).run()
    >>> [(round(fix.latitude_deg, 3), fix.stations) for fix in sink.messages[-1].fixes]
    [(0.01, ['east', 'west'])]
    """

    accepts = Update
    emits = Fixes
    combines_origins = True
    Settings = LocatorSettings
    settings: LocatorSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._every_ns = round(self.settings.every * 1e9)
        self._memory_ns = round(self.settings.memory * 1e9)
        self._manager: FixManager | None = None
        self._readers: dict[str, StationReader] = {}
        self._roll = StationRoll()
        self._now = self._plan_due = self._report_due = 0
        self._late_since: int | None = None
        self._ahead: Update | None = None
        """An update so far ahead that it would end every fix, until the next one confirms it."""
        self._taken, self._any_bearing = 0, False
        # The time since the last usable update, and when each left-out station's next one came.
        self._outage_ns = 0
        self._left_out_since: dict[str, int] = {}
        # What the next message has to tell.
        self._ended: list[EndedFix] = []
        self._unreported: list[EndedFix] = []
        self._routes: dict[str, Polyline] = {}
        self._announced: list[LeftOut] = []

    def work(self, message: Update) -> Iterator[Fixes]:
        if self._ahead is not None and message.time_ns <= self._now + self._memory_ns:
            self.count("lost")
            lead, self._ahead = (self._ahead.time_ns - self._now) / 1e9, None
            log.warning("left out an update whose timestamp is %.0f s ahead of the others", lead)
        yield from self._take_the_update_ahead()
        if self._manager is not None and message.time_ns > self._now + self._memory_ns:
            self._ahead = message
        else:
            yield from self._take(message)

    def _take_the_update_ahead(self) -> Iterator[Fixes]:
        if self._ahead is not None:
            message, self._ahead = self._ahead, None
            yield from self._take(message)

    def _take(self, message: Update) -> Iterator[Fixes]:
        station, time_ns = message.station, message.time_ns
        name = (station and station.name) or message.origin or "the station"
        if "stalled" in message.flags:
            return
        if "stale_position" in message.flags:
            yield from self._leave_out(name, "stale_position", time_ns)
            return
        if station is None or station.latitude_deg is None or station.longitude_deg is None:
            self.count("lost")
            self._roll.warn(name, "no_place")
            yield from self._leave_out(name, "no_place", time_ns)
            return
        if name not in self._readers and len(self._readers) >= MOST_STATIONS:
            self.count("lost")
            self._roll.warn_of_surplus()
            return
        if self._is_too_late(name, time_ns):
            return
        if self._manager is None:
            self._begin(time_ns, self.checkpoint or self.settings.first_id)
        for due in sorted({min(self._plan_due, self._report_due), self._report_due}):
            if time_ns > due:
                yield from self._plan(due, report=due == self._report_due)
        self._now = max(self._now, time_ns)
        self._schedule(self._now)
        self._outage_ns, self._left_out_since = 0, {}
        self._take_bearings(
            name, message, station, Place(station.latitude_deg, station.longitude_deg)
        )

    def stalled(self, seconds: float) -> Iterator[Fixes]:
        yield from self._take_the_update_ahead()
        if self._manager is None:
            return
        self._outage_ns = max(self._outage_ns, round(seconds * 1e9))
        time_ns = self._now + self._outage_ns
        yield from self._plan(time_ns, report=time_ns >= self._report_due)
        self._schedule(time_ns + 1)

    def finish(self) -> Iterator[Fixes]:
        yield from self._take_the_update_ahead()
        if (faults := self._roll.faults) and not self._any_bearing:
            raise InputError("; ".join(f"{name} {fault}" for name, fault in faults.items()))
        if self._manager is not None:
            yield from self._plan(self._now + self._outage_ns, report=True, last=not self.stopping)
        elif not self.stopping:
            raise InputError("the input holds no update with a fresh position")

    def noticed(self, notice: Notice) -> Iterator[Fixes]:
        if notice.key == UNHEARD_STATIONS:
            self._roll.unheard = notice.value
            yield from self._announce(time.time_ns())
        elif notice.key == CLOCK_SET_BACK:
            yield from self._take_the_update_ahead()
            if self._is_beyond_memory(notice.value):
                self._start_afresh(notice.value)

    def _take_bearings(self, name: str, update: Update, station: Station, place: Place) -> None:
        reader = self._readers.setdefault(name, StationReader(self.settings.heading_error_deg))
        if reader.repeats(update):
            return
        bearings = reader.bearings(update, station, place)
        self._roll.mark(name, None if reader.has_heading else "no_heading")
        # A vehicle that has not moved yet says so with a flag, and is not misconfigured.
        if update.detections and not reader.has_heading and "no_heading" not in update.flags:
            self.count("lost")
            self._roll.warn(name, "no_heading")
        self._taken += 1
        self._any_bearing |= bool(bearings)
        self._routes.setdefault(name, Polyline(MOST_ROUTE_POINTS)).add(place)
        assert self._manager is not None
        self._manager.take(name, update.time, reader.window, place, bearings)

    def _begin(self, time_ns: int, first_id: int) -> None:
        if self._manager is not None:
            self._note_ended(self._manager.end_all())
        self._manager = FixManager(self.settings.memory, self.settings.coast, first_id)
        self._readers, self._now = {}, time_ns
        self._schedule(time_ns)

    def _start_afresh(self, time_ns: int) -> None:
        assert self._manager is not None
        log.warning("the stations' time has gone back; starting afresh")
        self._begin(time_ns, self._manager.next_id)

    def _schedule(self, time_ns: int) -> None:
        """The next plan and the next report, at this time or after it."""
        step_ns = min(self._every_ns, _PLAN_NS)
        self._plan_due = -(-time_ns // step_ns) * step_ns
        self._report_due = -(-time_ns // self._every_ns) * self._every_ns

    def _is_beyond_memory(self, time_ns: int) -> bool:
        return self._manager is not None and time_ns < self._now - self._memory_ns

    def _is_too_late(self, name: str, time_ns: int) -> bool:
        """If everything has been, for a whole memory, it is the clocks that have been set back."""
        if not self._is_beyond_memory(time_ns):
            self._late_since = None
            return False
        self._late_since = min(time_ns, time_ns if self._late_since is None else self._late_since)
        # After only one update, its timestamp is as likely to be the outlier as this one.
        if time_ns - self._late_since > self._memory_ns or self._taken == 1:
            self._start_afresh(time_ns)
            return False
        self.count("lost")
        late = (self._now - time_ns) / 1e9
        log.warning("left out an update of %s that is %.0f s behind the others", name, late)
        return True

    def _leave_out(self, name: str, reason: Reason, time_ns: int) -> Iterator[Fixes]:
        """While only such updates come, the fixes age as they do in a stall."""
        self._roll.mark(name, reason)
        yield from self._announce(time_ns)
        if len(self._left_out_since) < MOST_STATIONS:
            self._left_out_since.setdefault(name, time_ns)
        outage_ns = time_ns - self._left_out_since.get(name, time_ns)
        if outage_ns >= max(STALL_SECONDS * 1e9, self._outage_ns + _PLAN_NS):
            yield from self.stalled(outage_ns / 1e9)

    def _announce(self, time_ns: int) -> Iterator[Fixes]:
        """Until some station is usable there are no plans, so tell the maps what is wrong."""
        if self._manager is None and (left_out := self._roll.left_out) != self._announced:
            self._announced = left_out
            yield Fixes(time_ns=time_ns, left_out=left_out, interim=True)

    def _note_ended(self, ended: list[tuple[Fix, float]]) -> None:
        self._ended += [EndedFix.of(fix, heard) for fix, heard in ended]

    def _plan(self, time_ns: int, report: bool, last: bool = False) -> Iterator[Fixes]:
        assert self._manager is not None
        plan = self._manager.plan(time_ns / 1e9, last)
        self.checkpoint = self._manager.next_id
        self._note_ended(plan.ended)
        if not (report or self.settings.interim):
            return
        stations = [
            StationState(
                name=name,
                latitude_deg=reader.place.latitude_deg,
                longitude_deg=reader.place.longitude_deg,
                silent=name not in plan.lines,
                bearings_deg=plan.lines.get(name, []),
            )
            for name, reader in sorted(self._readers.items())
        ]
        routes = {name: route.places() for name, route in self._routes.items()}
        self._unreported += self._ended
        yield Fixes(
            time_ns=time_ns,
            fixes=plan.fixes,
            ambiguous=plan.ambiguous,
            ended=self._unreported if report else self._ended,
            stations=stations,
            left_out=self._roll.left_out,
            routes={name: places for name, places in routes.items() if len(places) > 1},
            interim=not report,
        )
        self._routes, self._ended = {}, []
        if report:
            self._unreported = []
