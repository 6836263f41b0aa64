"""The earlier moments of a run that the plan's slider can show, in bounded memory."""

from collections import deque

import msgspec
from msgspec.structs import replace

from capastream.blocks.fixes import Fixes
from capastream.blocks.sinks._fix_history import MOST_ENDED

RECENT, SPREAD = 600, 2000


class Timeline:
    """Keeps the latest messages, an even sample of all, and the one in which each fix appeared.

    The sample's stride doubles whenever it is full, so it always spans the whole run.
    """

    def __init__(self) -> None:
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=RECENT)
        self._births: deque[tuple[int, bytes]] = deque(maxlen=MOST_ENDED)
        self._spread: list[tuple[int, bytes]] = []
        self._stride, self._seen, self._newest_id = 1, 0, 0
        self._merged: list[tuple[int, bytes]] | None = None

    def add(self, number: int, message: Fixes) -> None:
        if not message.stations:  # Nothing is placed yet, and its time may be on another clock.
            return
        moment = number, msgspec.msgpack.encode(replace(message, ended=[], routes={}))
        self._recent.append(moment)
        if (newest := max((fix.id or 0 for fix in message.fixes), default=0)) > self._newest_id:
            self._newest_id = newest
            self._births.append(moment)
        if self._seen % self._stride == 0:
            self._spread.append(moment)
            if len(self._spread) > SPREAD:
                self._spread, self._stride = self._spread[::2], 2 * self._stride
        self._seen, self._merged = self._seen + 1, None

    def __len__(self) -> int:
        return len(self._moments())

    def at(self, index: int) -> tuple[int, Fixes]:
        """The number and the message of a kept moment. An index past the end gives the last."""
        number, packed = self._moments()[min(index, len(self) - 1)]
        return number, msgspec.msgpack.decode(packed, type=Fixes)

    def _moments(self) -> list[tuple[int, bytes]]:
        if self._merged is None:
            self._merged = sorted(dict([*self._spread, *self._births, *self._recent]).items())
        return self._merged
