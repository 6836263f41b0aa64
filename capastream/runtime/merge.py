"""Fan-in: several streams as one, in time order."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

import zmq
from msgspec.structs import replace

from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block
from capastream.runtime.edge import InputPort
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Message, Stall

log = logging.getLogger(__name__)

# The second message shows whether the first one's timestamp is an outlier.
_LOOKAHEAD = 2


class Merge(Block):
    """Takes any number of inputs of one type, and passes their messages on in time order.

    Each message's `origin` then says which input it came by. Put a sink or a block of your own
    after it: the processing blocks follow one stream, so each branch needs its own.

    Parameters
    ----------
    *names : str
        The origins, in the order that the inputs are connected. By default, their sources' names.
    patience : float
        The seconds that a silent input can hold up the others. After that they go on without it,
        and what it sends later is passed on as it comes, until it has caught up. Nor does a live
        input wait longer than this for one whose clock is behind its own.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7)
    >>> merge, sink, graph = cs.Merge("north", "south"), cs.Collector(), cs.Flowgraph()
    >>> for rate in (5000, 10_000):
    ...     scene = cs.Scene(ring, rate=rate, duration=0.42)
    ...     _ = graph.connect(cs.FrontEnd(scene), cs.DirectionFinder(hop=1500), merge)
    >>> graph.connect(merge, sink).run()
    >>> [(update.origin, update.time) for update in sink.messages]
    [('south', 0.2), ('south', 0.35), ('north', 0.4)]
    """

    accepts = Message

    def __init__(self, *names: str, patience: float = 5.0) -> None:
        check_numbers(patience=patience)
        if not 0 <= patience < math.inf:
            raise InputError(f"patience must be zero or more seconds, not {patience}")
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(
            names
        ):
            raise InputError(f"names must be different strings, one for each input, not {names}")
        self.names, self.patience = names, patience

    def work(self, message: Message) -> Iterator[Message]:
        yield message


@dataclass
class _Queued:
    message: Message
    moment: float
    arrival: int
    """Its place among all the messages that have come."""
    idle_before: float


@dataclass
class _Branch:
    name: str
    port: InputPort
    live: bool
    queued: deque[_Queued] = field(default_factory=deque)
    """Its next messages. The rest wait at its port, which is what holds a fast input back."""
    last_moment: float = -math.inf
    awaited_since: float | None = None
    overdue: bool = False
    ahead: bool = False
    """Whether its clock leads another's by so much that its messages go as they come."""
    stall: Stall | None = None

    @property
    def moment(self) -> float:
        """A message is no later than the one after it, whatever its timestamp says."""
        return min(each.moment for each in self.queued)

    @property
    def has_room(self) -> bool:
        return len(self.queued) < _LOOKAHEAD and not self.port.ended


class MergedPorts:
    """Stands in for a block's one input port."""

    def __init__(self, ports: dict[str, InputPort], live: set[str], patience: float) -> None:
        self._branches = [_Branch(name, port, name in live) for name, port in ports.items()]
        self._patience = patience
        self._noticed_at = time.monotonic()
        self._arrivals = count()
        self._idle = 0.0
        """The seconds spent waiting for input. A slow block downstream says nothing of clocks."""

    def __iter__(self) -> Iterator[Message | None]:
        while branches := [b for b in self._branches if b.queued or not b.port.ended]:
            arrived = [self._fill(branch) for branch in branches if branch.has_room]
            if (branch := self._next(branches)) is not None:
                yield self._take(branch)
            elif not any(arrived):
                yield self._stall_of_all(branches)
                began = time.monotonic()
                sockets = [branch.port.socket for branch in branches if branch.has_room]
                zmq.select(sockets, [], [], POLL_SECONDS)
                self._idle += time.monotonic() - began

    def _fill(self, branch: _Branch) -> bool:
        """Whether anything has come on `branch`, if only its end."""
        message = branch.port.receive(wait=False)
        if isinstance(message, Stall):
            branch.stall = None if message.over else message
        elif message is not None:
            # A message with no time goes at once.
            moment = -math.inf if message._moment_ns is None else message._moment_ns
            branch.queued.append(_Queued(message, moment, next(self._arrivals), self._idle))
            branch.awaited_since, branch.stall, branch.overdue = None, None, False
        return message is not None or branch.port.ended

    def _next(self, branches: list[_Branch]) -> _Branch | None:
        """The branch whose message is due, if any is."""
        ready = [branch for branch in branches if branch.queued]
        if not ready:
            return None
        due = [branch for branch in ready if branch.ahead]
        empty = [branch for branch in branches if not branch.queued and not branch.port.ended]
        awaited = [branch for branch in empty if not branch.ahead and self._awaited(branch)]
        if not awaited:
            earliest = min(ready, key=lambda branch: branch.moment)
            self._compare_clocks(earliest, branches)
            due.append(earliest)
        return min(due, key=lambda branch: branch.queued[0].arrival, default=None)

    def _awaited(self, branch: _Branch) -> bool:
        branch.awaited_since = branch.awaited_since or time.monotonic()
        late = time.monotonic() - branch.awaited_since >= self._patience
        if (late or branch.stall) and not branch.overdue:
            branch.overdue = True
            log.warning("%s is silent, so the other inputs are merged without it", branch.name)
        return not branch.overdue

    def _compare_clocks(self, earliest: _Branch, branches: list[_Branch]) -> None:
        """A live input cannot wait for a clock far behind its own: its sender would overflow."""
        if earliest.ahead or earliest.moment == -math.inf:
            return
        patience_ns = self._patience * 1e9
        restarted = earliest.moment < earliest.last_moment - patience_ns
        for other in branches:
            if other is earliest or not other.live:
                continue
            lead = (other.moment if other.queued else other.last_moment) - earliest.moment
            held = bool(other.queued) and self._idle - other.queued[0].idle_before > self._patience
            if other.ahead:
                other.ahead = lead > patience_ns / 2
            elif (held and lead > 0) or (restarted and lead > patience_ns):
                other.ahead = True
                log.warning(
                    "the clock of %s is %.1f s behind that of %s; their messages are passed on "
                    "as they come, and not in time order",
                    earliest.name,
                    lead / 1e9,
                    other.name,
                )

    def _take(self, branch: _Branch) -> Message:
        branch.last_moment = branch.moment
        message = branch.queued.popleft().message
        return message if message.origin else replace(message, origin=branch.name)

    def _stall_of_all(self, branches: list[_Branch]) -> Stall | None:
        """One input's stall is none of the merged stream's."""
        stalls = [branch.stall for branch in branches if branch.stall is not None]
        if len(stalls) < len(branches) or time.monotonic() < self._noticed_at + 1:
            return None
        self._noticed_at = time.monotonic()
        return min(stalls, key=lambda stall: stall.seconds)
