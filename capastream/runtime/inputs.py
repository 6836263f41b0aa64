"""Reads all of a block's inputs, and decides what it handles next."""

import logging
import time
from collections.abc import Iterator

import zmq

from capastream.runtime.counters import Counters
from capastream.runtime.driver import Delivery
from capastream.runtime.edge import MAX_MESSAGES, Receiver
from capastream.runtime.look_back import LookBack
from capastream.runtime.ports import Port, is_ordinary
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.time_order import TimeOrder
from capastream.runtime.turns import Turn
from capastream.runtime.wire import Message, Notice

log = logging.getLogger(__name__)


class _AlignedInput:
    """Waits for the ordinary input, and is waited for by it, each for at most the `patience`."""

    def __init__(self, receiver: Receiver, port: Port, patience: float, counters: Counters) -> None:
        self.receiver, self.name = receiver, receiver.edge.input
        self._held, self._patience, self._counters = LookBack(port), patience, counters
        self._full_since: float | None = None
        self._awaited_since: float | None = None
        self._is_late = False

    def wants_more(self, request: Message | None) -> bool:
        if self.receiver.ended:
            return False
        if not self._held.is_full:
            return True
        if request is not None:
            return not self._held.covers(request)
        # The ordinary input may be slow, or may have nothing to say until more samples pass.
        self._full_since = self._full_since or time.monotonic()
        return self.receiver.edge.live or time.monotonic() - self._full_since >= self._patience

    def fill(self, request: Message | None) -> bool:
        """Whether anything has come, if only its end."""
        if not self.wants_more(request):
            return False
        message = self.receiver.receive(wait=False)
        if message is not None and not isinstance(message, Notice):
            self._counters.add("items_in", message.items)
            if request is None or self._held.is_behind(request):
                self._awaited_since = None
            self._held.make_room()
            self._held.add(message, self.receiver.last_size)
        return message is not None or self.receiver.ended

    def is_ready_for(self, request: Message) -> bool:
        if self.receiver.ended or self._held.covers(request):
            self._awaited_since, self._is_late = None, False
            return True
        self._awaited_since = self._awaited_since or time.monotonic()
        if time.monotonic() - self._awaited_since < self._patience:
            return False
        if not self._is_late:
            log.warning("the aligned input %r is late, so its block goes on without it", self.name)
        self._is_late = True
        return True

    def take(self, request: Message) -> list[Message]:
        before, pieces = self._held.lost, self._held.take(request)
        self._full_since = None
        if lost := self._held.lost - before:
            self._counters.add("lost", lost)
            log.warning(
                "the aligned input %r had no room for samples that were then asked for; "
                "raise its port's max_bytes",
                self.name,
            )
        return pieces


class Inputs:
    def __init__(
        self,
        receivers: list[Receiver],
        ports: dict[str, Port],
        patience: float,
        counters: Counters,
        turn: Turn | None,
    ) -> None:
        self._receivers, self._turn = receivers, turn
        self._feedback = [each for each in receivers if each.edge.feedback]
        self._ordinary = [each for each in receivers if is_ordinary(ports[each.edge.input])]
        self._order = TimeOrder(self._ordinary, ports, patience)
        self._aligned = [
            _AlignedInput(each, ports[each.edge.input], patience, counters)
            for each in receivers
            if ports[each.edge.input].aligned
        ]
        self._no_samples = [name for name, port in ports.items() if port.aligned]
        self._is_plain = len(receivers) == len(self._ordinary) == 1 and not any(
            port.many or port.aligned for port in ports.values()
        )

    def __iter__(self) -> Iterator[Delivery | None]:
        """Messages until the ordinary inputs end, and None before each wait."""
        return self._one_input(self._ordinary[0]) if self._is_plain else self._several_inputs()

    def feedback(self) -> Iterator[Delivery]:
        """What has come, but no more than a queue holds, so that a flood starves no other input."""
        for receiver in self._feedback:
            for _ in range(MAX_MESSAGES):
                if receiver.ended or (message := receiver.receive(wait=False)) is None:
                    break
                receiver.edge.taken.value += message.items
                yield Delivery(receiver.edge.input, message)

    def drain(self) -> None:
        """Discard what is left, so that the blocks upstream can end."""
        for receiver in self._feedback:
            receiver.hang_up()
        while unfinished := [each for each in self._receivers if not each.ended]:
            if not sum(each.receive(wait=False) is not None or each.ended for each in unfinished):
                _wait_for(unfinished)

    def _one_input(self, receiver: Receiver) -> Iterator[Delivery | None]:
        port, turn = receiver.edge.input, self._turn
        while not receiver.ended:
            if turn is None:
                message = receiver.receive(wait=True)
            elif not turn.held or (message := receiver.receive(wait=False)) is None:
                turn.give_up()
                message = None if receiver.ended else receiver.receive(wait=True)
            if message is None:
                yield None
            elif turn is None:
                yield Delivery(port, message)
            else:
                turn.begin_message()
                yield Delivery(port, message)
                turn.end_message()

    def _several_inputs(self) -> Iterator[Delivery | None]:
        order, due = self._order, None
        while due is not None or not order.ended:
            yield from self.feedback()
            arrived = order.fill()
            due = due or order.take()
            request = None if due is None or isinstance(due.message, Notice) else due.message
            arrived |= sum(each.fill(request) for each in self._aligned) > 0
            if due is not None and (ready := self._with_samples(due, request)) is not None:
                due = None
                yield ready
            elif not (arrived or order.read_ahead()):
                yield order.stall_of_all()
                began = time.monotonic()
                wanting = [each.receiver for each in self._aligned if each.wants_more(request)]
                _wait_for([*order.awaited_receivers, *wanting, *self._feedback])
                order.idle += time.monotonic() - began

    def _with_samples(self, due: Delivery, request: Message | None) -> Delivery | None:
        """None while an aligned input has yet to reach it."""
        if request is None:
            return due
        if not all(each.is_ready_for(request) for each in self._aligned):
            return None
        aligned: dict[str, list[Message]] = {name: [] for name in self._no_samples}
        aligned |= {each.name: each.take(request) for each in self._aligned}
        return due._replace(aligned=aligned)


def _wait_for(receivers: list[Receiver]) -> None:
    if sockets := [each.socket for each in receivers if not each.ended]:
        zmq.select(sockets, [], [], POLL_SECONDS)
    else:
        time.sleep(POLL_SECONDS)
