import time
from collections.abc import Collection, Iterator
from itertools import chain, starmap
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.blocks.messages import Stream, Update
from capastream.blocks.processing._positions import Placer, with_bearing
from capastream.dsp.common.flags import merged
from capastream.dsp.common.jit import preload
from capastream.dsp.common.results import Track, TrackEvent
from capastream.dsp.tracking.track_manager import TrackerSettings, TrackManager
from capastream.dsp.tracking.turning import Turn
from capastream.runtime.block import Block
from capastream.runtime.wire import RESUMED, Notice
from capastream.settings import setting

_ROUNDING_SECONDS = 1e-6
# After these, a whole window fills before the next update.
_REFILLS = frozenset({"restart", "retune", "recalibrated", "reconfigured"})


class TrackingSettings(TrackerSettings):
    first_id: int = setting(1, "Ids count up from here.")


class Tracker(Block):
    """Follows detections over time: an `Update` in, and the same with its tracks and events out.

    On a station that moves it follows them in the Earth's frame, and each update waits for the
    position that comes after it.
    """

    accepts = Update
    emits = Update
    stateful = True
    execution = "cooperative"
    adjustable = ("coast", "confirm")
    Settings = TrackingSettings
    settings: TrackingSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._placer, self._flushed = Placer(), list[Update]()
        self._manager: TrackManager | None = None
        self._last: Update | None = None
        self._ended: list[TrackEvent] = []
        self._hop: float | None = None
        """The seconds between updates when none is missing."""
        self._stalled = self._outage = 0.0
        self._stale_before = 0

    def warm_up(self) -> None:
        preload("manifold", "tracking", "scipy.optimize")

    def configure(self, stream: Stream) -> None:
        if stream == self.configured_stream:
            return
        self._flushed = list(self.finish())  # Those that wait for a position are the old stream's.
        sky, manager = stream.array.sky, self._manager
        if self._last is not None and self._hop is not None:
            self._hop *= self._last.stream.rate / stream.rate
        self._stale_before = 0
        if manager is None:
            first_id = self.checkpoint or self.settings.first_id
            self._manager = TrackManager(sky, self.settings, first_id)
        elif sky.dimensions == manager.sky.dimensions and np.allclose(
            sky.axes, manager.sky.axes, atol=1e-6
        ):
            manager.sky = sky  # A retune changes the beamwidth, but not where the sources are.
        else:
            self._ended = manager.end_all()
            self._manager = TrackManager(sky, self.settings, manager.next_id)

    def apply_settings(self, names: Collection[str]) -> None:
        if self._manager is not None:
            self._manager.settings = self.settings

    def work(self, message: Update) -> Iterator[Update]:
        flushed, self._flushed = self._flushed, []
        return chain(flushed, starmap(self._tracked, self._placer.push(message)))

    def noticed(self, notice: Notice) -> Iterator[Update]:
        yield from self.finish()  # Updates that wait for a position belong before it.
        if notice.key == RESUMED:
            self._outage += notice.value

    def finish(self) -> Iterator[Update]:
        return starmap(self._tracked, self._placer.flush())

    def _tracked(self, message: Update, turn: Turn | None) -> Update:
        assert self._manager is not None
        window, last = _window_seconds(message), self._last
        elapsed, gap = (window, 0.0) if last is None else self._time_between(last, message)
        if "reconfigured" in message.flags:
            self._hop = None
        if gap > _ROUNDING_SECONDS:
            self._ended += self._manager.end_unheard(gap, window)
        if "restart" in message.flags:
            self._stale_before = 0
        elif last and message.start < last.stop and self._outlasts_tracks(gap, window):
            self._stale_before = message.stop
        # Windows that span a long outage would bring the sources from before it back to life.
        detections = message.detections if message.start >= self._stale_before else []
        tracks, events = self._manager.step(detections, elapsed, window, turn)
        if turn is not None and message.station is not None:
            tracks = [with_bearing(track, message.station.heading_deg) for track in tracks]
        self.checkpoint = self._manager.next_id
        flags = merged(message.flags, ["gap"]) if last is None and self.restarted else message.flags
        self._last = replace(message, tracks=tracks, events=self._ended + events, flags=flags)
        self._ended, self._outage, self._stalled = [], 0.0, 0.0
        return self._last

    def _time_between(self, last: Update, message: Update) -> tuple[float, float]:
        """The seconds from one update to the next, and how many of them had no data."""
        window = _window_seconds(message)
        counted = (message.stop - last.stop) / message.stream.rate
        stamped = (message.time_ns - last.time_ns) / 1e9
        refilled = not _REFILLS.isdisjoint(message.flags)
        # Time stamps can jitter, so they are used only where the count may have missed something.
        steady = counted > 0 and not refilled and "gap" not in message.flags
        if steady:
            self._hop = min(counted, self._hop or counted)
        usual = window if refilled or self._hop is None else self._hop
        trust_count = steady and not message.stream.shows_pause(stamped - counted)
        elapsed = counted if trust_count else max(counted, stamped)
        if self._outage or elapsed <= 0:
            elapsed = max(elapsed, self._outage + usual)
        # A refill can begin up to a hop after the last update.
        return elapsed, max(self._outage, elapsed - usual - refilled * (self._hop or 0))

    def _outlasts_tracks(self, gap: float, window: float) -> bool:
        return max(gap, self._stalled - (self._hop or window)) > self.settings.coast_for(window)

    def stalled(self, seconds: float) -> Iterator[Update]:
        """Say once that the tracks are coasting, and again when they have coasted too long."""
        if self._last is None or self._manager is None:
            return
        first, self._stalled = not self._stalled, seconds
        if first:
            confirmed = [track for track in self._last.tracks if track.state != "tentative"]
            yield self._notice([replace(track, state="coasting") for track in confirmed], [])
        if self._last.tracks and self._outlasts_tracks(0.0, _window_seconds(self._last)):
            yield self._notice([], self._manager.end_all())

    def _notice(self, tracks: list[Track], events: list[TrackEvent]) -> Update:
        assert self._last is not None
        self._last = replace(
            self._last,
            flags=["stalled"],
            tags=[],
            dead_nodes=[],
            clipping_nodes=[],
            detections=[],
            tracks=tracks,
            events=events,
            spectrum=None,
            band=None,
            arrived_ns=time.time_ns(),
        )
        return self._last


def _window_seconds(update: Update) -> float:
    return (update.stop - update.start) / update.stream.rate
