import logging
import math
from collections.abc import Iterator

from capastream.blocks.fixes import Fixes, StationState
from capastream.blocks.messages import Update
from capastream.blocks.processing._station_bearings import StationReader
from capastream.dsp.location.fix_manager import FixManager
from capastream.dsp.location.geodesy import Place
from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

_MOST_STATIONS = 256


class Locator(Block):
    """Crosses stations' bearings: each `Update` in, and `Fixes` out at a steady pace.

    Feed it from a `StationSource`, from a `Merge` of several chains, or from one chain on a station
    that moves. Each needs a place and a heading.

    Parameters
    ----------
    every : float
        The seconds between its messages.
    heading_error_deg : float
        How far the heading may be off, at a station whose array does not say.
    memory : float
        The seconds for which a fixed station's last bearing counts. After half as long with no
        update, the station is silent.
    coast : float
        The seconds that a silent transmitter keeps its fix. One that a moving station found keeps
        it for ten minutes or more.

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

    def __init__(
        self,
        *,
        every: float = 1.0,
        heading_error_deg: float = 2.0,
        memory: float = 10.0,
        coast: float = 30.0,
    ) -> None:
        check_numbers(every=every, heading_error_deg=heading_error_deg, memory=memory, coast=coast)
        if not (1e-3 <= every < 1e9 and 0 < memory < math.inf and 0 <= coast < math.inf):
            raise InputError("`every=`, `memory=` and `coast=` are positive numbers of seconds")
        if not 0 <= heading_error_deg <= 45:
            raise InputError(f"a heading error is from 0 to 45 degrees, not {heading_error_deg}")
        self._every_ns, self._heading_error = round(every * 1e9), heading_error_deg
        self._memory, self._coast = memory, coast
        self._manager: FixManager | None = None
        self._readers: dict[str, StationReader] = {}
        self._now = self._due = 0
        self._late_since: int | None = None
        self._ahead: Update | None = None
        """An update so far ahead that it would end every fix, until the next one confirms it."""
        self._faults: dict[str, str] = {}
        self._any_bearing = False

    def work(self, message: Update) -> Iterator[Fixes]:
        memory = round(self._memory * 1e9)
        if self._ahead is not None and message.time_ns <= self._now + memory:
            self.count("lost")
            lead, self._ahead = (self._ahead.time_ns - self._now) / 1e9, None
            log.warning("left out an update whose timestamp is %.0f s ahead of the others", lead)
        yield from self._take_the_update_ahead()
        if self._manager is not None and message.time_ns > self._now + memory:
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
        if "stalled" in message.flags or "stale_position" in message.flags:
            return
        if station is None or station.latitude_deg is None or station.longitude_deg is None:
            self._leave_out(name, "has no place; give its array latitude_deg and longitude_deg")
            return
        if name not in self._readers and len(self._readers) >= _MOST_STATIONS:
            self._leave_out("a station", f"is one more than the {_MOST_STATIONS} that are allowed")
            return
        if self._is_too_late(name, time_ns):
            return
        if self._manager is None:
            self._begin(time_ns, self._checkpoint or 1)
        if time_ns > self._due:
            yield self._fixes(self._due)
        self._now = max(self._now, time_ns)
        self._due = -(-self._now // self._every_ns) * self._every_ns
        reader = self._readers.setdefault(name, StationReader(self._heading_error))
        if reader.repeats(message):
            return
        place = Place(station.latitude_deg, station.longitude_deg)
        bearings = reader.bearings(message, station, place)
        unheaded = station.heading_deg is None and "no_heading" not in message.flags
        if message.detections and not bearings and unheaded:
            self._leave_out(name, "has no heading; give its array heading_deg")
        self._any_bearing |= bool(bearings)
        assert self._manager is not None
        self._manager.take(name, message.time, reader.window, place, bearings)

    def stalled(self, seconds: float) -> Iterator[Fixes]:
        yield from self._take_the_update_ahead()
        if self._manager is not None:
            yield self._fixes(self._now + round(seconds * 1e9))

    def finish(self) -> Iterator[Fixes]:
        yield from self._take_the_update_ahead()
        if self._faults and not self._any_bearing:
            raise InputError("; ".join(f"{name} {fault}" for name, fault in self._faults.items()))
        if self._manager is not None:
            yield self._fixes(self._now, last=not self.stopping)
        elif not self.stopping:
            raise InputError("the input holds no update with a fresh position")

    def _begin(self, time_ns: int, first_id: int) -> None:
        self._manager = FixManager(self._memory, self._coast, first_id)
        self._readers, self._now, self._due = {}, time_ns, time_ns + self._every_ns

    def _is_too_late(self, name: str, time_ns: int) -> bool:
        """If everything has been, for a whole memory, it is the clocks that have been set back."""
        memory = round(self._memory * 1e9)
        if self._manager is None or time_ns >= self._now - memory:
            self._late_since = None
            return False
        self._late_since = min(time_ns, time_ns if self._late_since is None else self._late_since)
        if time_ns - self._late_since > memory:
            log.warning("the stations' time has gone back; starting afresh")
            self._begin(time_ns, self._manager.next_id)
            return False
        self.count("lost")
        late = (self._now - time_ns) / 1e9
        log.warning("left out an update of %s that is %.0f s behind the others", name, late)
        return True

    def _leave_out(self, name: str, fault: str) -> None:
        self.count("lost")
        if self._faults.get(name) != fault and len(self._faults) < _MOST_STATIONS:
            self._faults[name] = fault
            log.warning("%s %s", name, fault)

    def _fixes(self, time_ns: int, last: bool = False) -> Fixes:
        assert self._manager is not None
        plan = self._manager.plan(time_ns / 1e9, last)
        self._save_checkpoint(self._manager.next_id)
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
        return Fixes(time_ns=time_ns, fixes=plan.fixes, ambiguous=plan.ambiguous, stations=stations)
