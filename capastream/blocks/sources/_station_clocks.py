"""Brings live stations onto one clock."""

import logging
import time
from dataclasses import dataclass

from capastream.io.recording import is_date
from capastream.printable import printable_arguments

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)

# Clocks with dates are trusted this far apart, which delivery can explain; those without, hardly.
_DATED_NS, _UNDATED_NS = 3 * 10**9, 5 * 10**8
# A station that stays behind for this long is not late: its clock is.
_LATE_SECONDS = 20.0


@dataclass
class _Clock:
    stated: int
    heard: float
    shift: int
    agreed: float


class StationClocks:
    """The first station heard sets the time, unless another agrees with this computer's."""

    def __init__(self) -> None:
        self._clocks: dict[str, _Clock] = {}
        self._latest: tuple[int, float] | None = None

    def common_time(self, name: str, stated: int) -> int:
        now, clock = time.monotonic(), self._clocks.get(name)
        tolerance = _DATED_NS if is_date(stated) else _UNDATED_NS
        common = (
            stated
            if self._latest is None
            else self._latest[0] + round((now - self._latest[1]) * 1e9)
        )
        if abs(stated - time.time_ns()) < _DATED_NS:
            if abs(stated - common) > 2 * _DATED_NS:
                self._clocks, self._latest = {}, None
            clock = _Clock(stated, now, 0, now)
        elif clock is None or self._was_set(clock, stated, now):
            shift = 0 if abs(common - stated) < tolerance else common - stated
            if shift and is_date(stated):
                log.warning("the clock of %s is %.1f s off, which is taken out", name, -shift / 1e9)
            clock = _Clock(stated, now, shift, now)
        elif common - stated - clock.shift < _DATED_NS:
            clock.agreed = now
        clock.stated, clock.heard, self._clocks[name] = stated, now, clock
        if self._latest is None or stated + clock.shift >= self._latest[0]:
            self._latest = stated + clock.shift, now
        return stated + clock.shift

    def _was_set(self, clock: _Clock, stated: int, now: float) -> bool:
        gained = stated - clock.stated - (now - clock.heard) * 1e9
        return stated < clock.stated or gained > 2 * _DATED_NS or now - clock.agreed > _LATE_SECONDS
