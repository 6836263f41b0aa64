"""Fan-in: several streams as one, in time order."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import zmq
from msgspec.structs import replace

from capastream.errors import InputError, check_numbers
from capastream.runtime.block import Block
from capastream.runtime.edge import InputPort
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Message, Stall

log = logging.getLogger(__name__)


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
        and what it sends later is passed on as it comes, until it has caught up.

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
class _Branch:
    name: str
    port: InputPort
    head: Message | None = None
    """Its next message. The rest wait in its queue, which is what holds a fast input back."""
    awaited_since: float | None = None
    overdue: bool = False
    stall: Stall | None = None


class MergedPorts:
    """Stands in for a block's one input port."""

    def __init__(self, ports: dict[str, InputPort], patience: float) -> None:
        self._branches = [_Branch(name, port) for name, port in ports.items()]
        self._patience = patience
        self._noticed_at = time.monotonic()
        self._served_at = dict.fromkeys(ports, self._noticed_at)

    def __iter__(self) -> Iterator[Message | None]:
        while branches := [b for b in self._branches if b.head is not None or not b.port.ended]:
            empty = [branch for branch in branches if branch.head is None]
            if any([self._fill(branch) for branch in empty]):  # noqa: C419
                continue
            ready = [branch for branch in branches if branch.head is not None]
            if ready and not any([self._awaited(branch) for branch in empty]):  # noqa: C419
                yield self._take(min(ready, key=_moment), ready)
                continue
            yield self._stall_of_all(branches)
            zmq.select([branch.port.socket for branch in empty], [], [], POLL_SECONDS)

    def _fill(self, branch: _Branch) -> bool:
        """Whether anything has come on `branch`, if only its end."""
        message = branch.port.receive(wait=False)
        if isinstance(message, Stall):
            branch.stall = None if message.over else message
        elif message is not None:
            branch.head, branch.awaited_since, branch.stall = message, None, None
            branch.overdue = False
        return message is not None or branch.port.ended

    def _awaited(self, branch: _Branch) -> bool:
        branch.awaited_since = branch.awaited_since or time.monotonic()
        late = time.monotonic() - branch.awaited_since >= self._patience
        if (late or branch.stall) and not branch.overdue:
            branch.overdue = True
            log.warning("%s is silent, so the other inputs are merged without it", branch.name)
        return not branch.overdue

    def _take(self, branch: _Branch, ready: list[_Branch]) -> Message:
        message, branch.head, now = branch.head, None, time.monotonic()
        assert message is not None
        self._served_at[branch.name] = now
        for other in ready:
            if now - self._served_at[other.name] > 60 + self._patience:
                self._served_at[other.name] = now
                log.warning(
                    "%s is far ahead of %s; do their clocks agree?", other.name, branch.name
                )
        return message if message.origin else replace(message, origin=branch.name)

    def _stall_of_all(self, branches: list[_Branch]) -> Stall | None:
        """One input's stall is none of the merged stream's."""
        stalls = [branch.stall for branch in branches if branch.stall is not None]
        if len(stalls) < len(branches) or time.monotonic() < self._noticed_at + 1:
            return None
        self._noticed_at = time.monotonic()
        return min(stalls, key=lambda stall: stall.seconds)


def _moment(branch: _Branch) -> float:
    """A message with no time goes at once."""
    moment = None if branch.head is None else branch.head._moment_ns
    return -math.inf if moment is None else moment
