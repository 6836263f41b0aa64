from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from capastream.blocks.messages import Stream, Update
from capastream.dsp.results import TrackEvent
from capastream.dsp.tracking import TrackerSettings, TrackKeeper
from capastream.runtime.block import Block


class Tracker(Block):
    """Follows detections over time, under ids that count up from `first_id` and never repeat.

    A track is confirmed after `confirm` seconds, and ends `coast` seconds after its source does.
    """

    accepts = Update
    emits = Update

    def __init__(
        self, *, coast: float | None = None, confirm: float | None = None, first_id: int = 1
    ) -> None:
        self._settings = TrackerSettings(coast=coast, confirm=confirm)
        self._first_id = first_id
        self._keeper: TrackKeeper | None = None
        self._last: Update | None = None
        self._ended: list[TrackEvent] = []

    def configure(self, stream: Stream) -> None:
        sky, keeper = stream.array.sky, self._keeper
        if keeper is None:
            self._keeper = TrackKeeper(sky, self._settings, self._first_id)
        elif sky.rank == keeper.sky.rank and np.allclose(sky.axes, keeper.sky.axes, atol=1e-6):
            keeper.sky = sky  # A retune changes the beamwidth, but not where the sources are.
        else:
            self._ended = keeper.end_all()
            self._keeper = TrackKeeper(sky, self._settings, keeper.next_id)

    def work(self, message: Update) -> Iterator[Update]:
        assert self._keeper is not None
        window = (message.stop - message.start) / message.stream.rate
        elapsed = (message.time_ns - self._last.time_ns) / 1e9 if self._last else 0
        # Where the clock has started again, it took at least a window to get here.
        tracks, events = self._keeper.step(
            message.detections, elapsed if elapsed > 0 else window, window
        )
        events, self._ended, self._last = self._ended + events, [], message
        yield replace(message, tracks=tracks, events=events)
