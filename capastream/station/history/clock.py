"""Gives every update a time in UTC."""

import time

from capastream.io.recording import is_date


class UtcClock:
    """The input's own time if it has a date, and otherwise the host's."""

    def __init__(self) -> None:
        self.is_host_time = True
        self.now: float | None = None
        self._offset = 0.0

    def advance(self, time_ns: int, arrived_ns: int, is_live: bool) -> float:
        seconds, before = time_ns / 1e9, self.now
        self.is_host_time = not is_date(time_ns)
        if not self.is_host_time:
            self.now = seconds
        elif is_live:
            self.now = arrived_ns / 1e9
        else:
            # A recording is replayed faster than it was made, and keeps its own durations.
            if before is None or not self._offset or seconds + self._offset < before:
                self._offset = (before or time.time()) - seconds
            self.now = seconds + self._offset
        return self.now
