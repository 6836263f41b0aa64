"""Fan-in: a block's ordinary inputs as one sequence, in time order."""

import logging
import math
import time
from collections import deque
from dataclasses import dataclass, field
from itertools import count, islice

from msgspec.structs import replace

from capastream.runtime.driver import Delivery
from capastream.runtime.edge import Receiver
from capastream.runtime.ports import Port
from capastream.runtime.wire import RESUMED, STALLED, Message, Notice

log = logging.getLogger(__name__)

# The second message shows whether the first one's timestamp is an outlier.
_LOOKAHEAD = 2


@dataclass
class _Queued:
    message: Message
    moment: float
    arrival: int
    """Its place among all the messages that have come."""
    idle_before: float
    size: int


@dataclass
class _Branch:
    receiver: Receiver
    port: Port
    queued: deque[_Queued] = field(default_factory=deque)
    """Its next messages. The rest wait in its edge, which is what holds a fast input back."""
    queued_bytes: int = 0
    last_moment: float = -math.inf
    awaited_since: float | None = None
    overdue: bool = False
    ahead: bool = False
    """Whether its clock leads another's by so much that its messages go as they come."""
    stall: Notice | None = None

    @property
    def name(self) -> str:
        return self.receiver.edge.origin

    @property
    def moment(self) -> float:
        """A message is no later than the one after it, whatever its timestamp says."""
        return min(each.moment for each in islice(self.queued, _LOOKAHEAD))

    @property
    def has_room(self) -> bool:
        return len(self.queued) < _LOOKAHEAD and not self.receiver.ended

    @property
    def can_read_ahead(self) -> bool:
        """Holding a coupled input back would also hold back the one that is awaited."""
        has_bytes = self.queued_bytes < self.port.max_bytes
        return self.receiver.edge.coupled and has_bytes and not self.receiver.ended


class TimeOrder:
    """None of its methods waits."""

    def __init__(self, receivers: list[Receiver], ports: dict[str, Port], patience: float) -> None:
        self._branches = [_Branch(each, ports[each.edge.input]) for each in receivers]
        self._patience = patience
        self._noticed_at = time.monotonic()
        self._arrivals = count()
        self.idle = 0.0
        """The seconds spent waiting for input. A slow block downstream says nothing of clocks."""

    @property
    def ended(self) -> bool:
        return not self._open

    @property
    def awaited_receivers(self) -> list[Receiver]:
        return [b.receiver for b in self._branches if b.has_room or b.can_read_ahead]

    def fill(self) -> bool:
        """Whether anything has come, if only an input's end."""
        return sum(self._fill(branch) for branch in self._branches if branch.has_room) > 0

    def read_ahead(self) -> bool:
        """The same, when the block can do nothing else."""
        return sum(self._fill(branch) for branch in self._branches if branch.can_read_ahead) > 0

    def take(self) -> Delivery | None:
        """The message that is due, if any is."""
        if (branch := self._next(self._open)) is None:
            return None
        if branch.moment > -math.inf:
            branch.last_moment = branch.moment
        queued = branch.queued.popleft()
        branch.queued_bytes -= queued.size
        message = queued.message
        if branch.port.many and not message.origin:
            message = replace(message, origin=branch.name)
        return Delivery(branch.receiver.edge.input, message)

    def stall_of_all(self) -> Delivery | None:
        """One input's stall is none of the whole block's."""
        branches = self._open
        stalls = [Delivery(b.receiver.edge.input, b.stall) for b in branches if b.stall is not None]
        if not stalls or len(stalls) < len(branches) or time.monotonic() < self._noticed_at + 1:
            return None
        self._noticed_at = time.monotonic()
        return min(stalls, key=lambda each: getattr(each.message, "value", 0))

    @property
    def _open(self) -> list[_Branch]:
        return [branch for branch in self._branches if branch.queued or not branch.receiver.ended]

    def _fill(self, branch: _Branch) -> bool:
        message = branch.receiver.receive(wait=False)
        if message is None:
            return branch.receiver.ended
        if not isinstance(message, Notice):
            branch.awaited_since, branch.stall, branch.overdue = None, None, False
            self._enqueue(branch, message)
        elif message.key == STALLED:
            branch.stall = message
        elif message.key != RESUMED:
            self._enqueue(branch, message)
        else:
            branch.stall = None
            if self._speaks_for_all(branch):
                self._enqueue(branch, message)
        return True

    def _speaks_for_all(self, branch: _Branch) -> bool:
        """Whether its outage is every input's. The first input alone then reports it."""
        first, *others = self._branches
        return branch is first and all(each.receiver.edge.coupled for each in others)

    def _enqueue(self, branch: _Branch, message: Message) -> None:
        # A message with no time goes at once.
        moment = -math.inf if message._moment_ns is None else message._moment_ns
        size = branch.receiver.last_size
        branch.queued.append(_Queued(message, moment, next(self._arrivals), self.idle, size))
        branch.queued_bytes += size

    def _next(self, branches: list[_Branch]) -> _Branch | None:
        """The branch whose message is due, if any is."""
        ready = [branch for branch in branches if branch.queued]
        if not ready:
            return None
        due = [branch for branch in ready if branch.ahead]
        empty = [branch for branch in branches if not branch.queued and not branch.receiver.ended]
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
            if other is earliest or not other.receiver.edge.live:
                continue
            lead = (other.moment if other.queued else other.last_moment) - earliest.moment
            held = bool(other.queued) and self.idle - other.queued[0].idle_before > self._patience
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
