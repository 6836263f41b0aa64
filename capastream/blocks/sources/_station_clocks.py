"""Brings live stations onto one clock."""

import logging
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from capastream.io.recording import is_date
from capastream.printable import printable_arguments

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)

# Clocks with dates are trusted this far apart, which delivery can explain; those without, hardly.
_DATED_NS, _UNDATED_NS = 3 * 10**9, 5 * 10**8
# A difference that lasts this long is the clock's error, and no delay in delivery.
_LATE_SECONDS = 20.0


@dataclass
class _Clock:
    stated: int
    shift: int
    agreed: float


class CommonTime(NamedTuple):
    time_ns: int
    set_back: bool
    """The common clock has been set back, so earlier results do not compare with this one."""


class StationClocks:
    """The first station heard sets the time, unless another agrees with this computer's."""

    def __init__(self) -> None:
        self._clocks: dict[str, _Clock] = {}
        self._latest: tuple[int, float] | None = None
        self._verified_at = -math.inf
        """When a station last agreed with this computer's clock."""

    def common_time(self, name: str, stated: int) -> CommonTime:
        now, clock = time.monotonic(), self._clocks.get(name)
        common = self._common(now) if self._latest else stated
        verified, set_back = now - self._verified_at < _LATE_SECONDS, False
        agrees = abs(stated - time.time_ns()) < _DATED_NS
        if agrees:
            # Two clocks that agree with this computer's may be twice as far from each other.
            if abs(stated - common) > _DATED_NS * (2 if verified else 1):
                self._clocks, self._latest, set_back = {}, None, stated < common
            clock, self._verified_at = _Clock(stated, 0, now), now
        elif clock is None or _was_set(clock, stated, common, now):
            clock = _Clock(stated, _shift(name, stated, common), now)
        clock.stated, self._clocks[name], time_ns = stated, clock, stated + clock.shift
        if self._latest is None or (time_ns >= self._latest[0] and (agrees or not verified)):
            self._latest = time_ns, now
        if abs(time_ns - self._common(now)) < _DATED_NS:
            clock.agreed = now
        return CommonTime(time_ns, set_back)

    def _common(self, now: float) -> int:
        assert self._latest is not None
        return self._latest[0] + round((now - self._latest[1]) * 1e9)


def _was_set(clock: _Clock, stated: int, common: int, now: float) -> bool:
    lead = stated + clock.shift - common
    return stated < clock.stated or lead > 2 * _DATED_NS or now - clock.agreed > _LATE_SECONDS


def _shift(name: str, stated: int, common: int) -> int:
    if abs(common - stated) < (_DATED_NS if is_date(stated) else _UNDATED_NS):
        return 0
    if is_date(stated):
        log.warning(
            "the clock of %s is %.1f s off, which is taken out", name, (stated - common) / 1e9
        )
    return common - stated
