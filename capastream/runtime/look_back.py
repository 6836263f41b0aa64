"""Holds an aligned input's messages until those of the block's ordinary input ask for them."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from capastream.runtime.ports import Port
from capastream.runtime.wire import Message


class _Held(NamedTuple):
    message: Message
    start: int
    stop: int
    size: int


@dataclass
class _Run:
    """Messages at one rate whose counter does not go back."""

    rate: float | None
    last_span: tuple[int, int]
    held: deque[_Held] = field(default_factory=deque)
    served_to: int | None = None
    """The end of the last request."""
    evicted_to: int = 0

    def span_of(self, request: Message) -> tuple[int, int]:
        """In this run's indices, which a rate change has made a multiple of the request's."""
        start, stop = _span(request)
        if not (self.rate and request._rate) or self.rate == request._rate:
            return start, stop
        ratio = self.rate / request._rate
        return _scaled(start, ratio), _scaled(stop, ratio)

    def is_behind(self, request: Message) -> bool:
        return self.last_span[1] < self.span_of(request)[1]

    def is_over_for(self, request: Message) -> bool:
        """Whether the requests' counter has gone back, so that they are for a later run."""
        stop = self.span_of(request)[1]
        restarted = "restart" in getattr(request, "flags", ())
        return self.served_to is not None and stop < self.served_to + restarted


class LookBack:
    def __init__(self, port: Port) -> None:
        self._look_back, self._max_bytes = port.look_back, port.max_bytes
        self._runs: deque[_Run] = deque()
        self._bytes = 0
        self.lost = 0
        """The samples that were asked for after they had been evicted."""

    @property
    def is_full(self) -> bool:
        return self._bytes >= self._max_bytes

    def add(self, message: Message, size: int) -> None:
        start, stop = span = _span(message)
        run = self._runs[-1] if self._runs else None
        if run is None or message._rate != run.rate or _goes_back(run.last_span, span):
            self._runs.append(run := _Run(message._rate, span))
        run.last_span = span
        run.held.append(_Held(message, start, stop, size))
        self._bytes += size

    def make_room(self) -> None:
        """Evict the oldest messages."""
        while self.is_full:
            if not (run := self._runs[0]).held:
                self._runs.popleft()
            else:
                run.evicted_to = self._release_oldest(run).stop

    def is_behind(self, request: Message) -> bool:
        """Whether the samples of `request` are still coming in."""
        return (run := self._run_for(request)) is None or run.is_behind(request)

    def covers(self, request: Message) -> bool:
        run = self._run_for(request)
        return run is not None and not (run.is_behind(request) or run.is_over_for(request))

    def take(self, request: Message) -> list[Message]:
        """What there is for the samples of `request`. Earlier messages are released."""
        if (run := self._run_for(request)) is None:
            return []
        start, stop = run.span_of(request)
        start -= self._look_back
        self.lost += max(0, min(stop, run.evicted_to) - max(start, run.served_to or 0, 0))
        run.served_to = stop
        while run.held and run.held[0].stop <= start:
            self._release_oldest(run)
        pieces = []
        for each in run.held:
            if each.start >= stop:
                break
            if each.stop > max(start, each.start):
                pieces.append(each.message._part(start, stop))
        return pieces

    def _run_for(self, request: Message) -> _Run | None:
        runs = self._runs
        while len(runs) > 1 and (runs[0].is_over_for(request) or runs[0].is_behind(request)):
            self._bytes -= sum(each.size for each in runs.popleft().held)
        return runs[0] if runs else None

    def _release_oldest(self, run: _Run) -> _Held:
        oldest = run.held.popleft()
        self._bytes -= oldest.size
        return oldest


def _span(message: Message) -> tuple[int, int]:
    span = message._span
    assert span is not None, "a graph aligns only messages with sample indices"
    return span


def _goes_back(before: tuple[int, int], after: tuple[int, int]) -> bool:
    """Windows may overlap, so only an end that moves back shows a restart."""
    return after[0] < before[0] or after[1] < before[1]


def _scaled(index: int, ratio: float) -> int:
    # A whole ratio stays exact for indices beyond a float's precision.
    return index * round(ratio) if math.isclose(ratio, round(ratio)) else round(index * ratio)
