import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.blocks.messages import Stream, Update, with_gap
from capastream.dsp.results import TrackEvent
from capastream.dsp.tracking import TrackerSettings, TrackKeeper
from capastream.runtime.block import Block


class Tracker(Block):
    """Follows detections over time, under ids that count up from `first_id` and never repeat.

    A track is confirmed after `confirm` seconds, and ends `coast` seconds after its source does.
    """

    accepts = Update
    emits = Update
    adjustable = ("coast", "confirm")

    def __init__(
        self, *, coast: float | None = None, confirm: float | None = None, first_id: int = 1
    ) -> None:
        self._settings = TrackerSettings(coast=coast, confirm=confirm)
        self._first_id = first_id
        self._keeper: TrackKeeper | None = None
        self._last: Update | None = None
        self._ended: list[TrackEvent] = []
        self._stalled_at: float | None = None

    def configure(self, stream: Stream) -> None:
        sky, keeper = stream.array.sky, self._keeper
        if keeper is None:
            self._keeper = TrackKeeper(sky, self._settings, self._checkpoint or self._first_id)
        elif sky.rank == keeper.sky.rank and np.allclose(sky.axes, keeper.sky.axes, atol=1e-6):
            keeper.sky = sky  # A retune changes the beamwidth, but not where the sources are.
        else:
            self._ended = keeper.end_all()
            self._keeper = TrackKeeper(sky, self._settings, keeper.next_id)

    def work(self, message: Update) -> Iterator[Update]:
        assert self._keeper is not None
        window = (message.stop - message.start) / message.stream.rate
        tracks, events = self._keeper.step(
            message.detections, self._elapsed(message) or window, window
        )
        self._save_checkpoint(self._keeper.next_id)
        flags = with_gap(message.flags) if self._last is None and self.restarted else message.flags
        self._last = replace(message, tracks=tracks, events=self._ended + events, flags=flags)
        self._ended, self._stalled_at = [], None
        yield self._last

    def _elapsed(self, message: Update) -> float:
        """Seconds since the last update, or zero where the counter and the clock both restarted."""
        if self._last is None:
            return 0.0
        counted = (message.stop - self._last.stop) / message.stream.rate
        # Time stamps can jitter, so they are used only where the count may have missed something.
        if counted > 0 and not {"gap", "restart", "retune"}.intersection(message.flags):
            return counted
        return max(0.0, counted, (message.time_ns - self._last.time_ns) / 1e9)

    def stalled(self, seconds: float) -> Iterator[Update]:
        """Say once that the tracks are coasting, and again when they have coasted too long."""
        if self._last is None or self._keeper is None:
            return
        last, tracks, events = self._last, self._last.tracks, []
        if self._stalled_at is None:
            self._stalled_at = seconds
            tracks = [
                replace(track, state="coasting") for track in tracks if track.state != "tentative"
            ]
        elif tracks and seconds - self._stalled_at >= self._settings.coast_for(
            (last.stop - last.start) / last.stream.rate
        ):
            tracks, events = [], self._keeper.end_all()
        else:
            return
        self._last = replace(
            last,
            flags=["stalled"],
            detections=[],
            tracks=tracks,
            events=events,
            spectrum=None,
            arrived_ns=time.time_ns(),
        )
        yield self._last

    def adjust(self, **settings: Any) -> int:
        self._settings = dataclasses.replace(self._settings, **settings)
        if self._keeper is not None:
            self._keeper.settings = self._settings
        return self._last.stop if self._last else 0
