"""Blocks for testing the runtime, in a module that child processes can import."""

import itertools
import os
import signal
import threading
import time

import numpy as np

from capastream.errors import InputError
from capastream.runtime.block import Block, Source
from capastream.runtime.wire import Message


class Numbered(Message, frozen=True, kw_only=True):
    number: int
    data: np.ndarray


class Other(Message, frozen=True):
    pass


class Count(Source):
    emits = Numbered

    def __init__(self, limit=None, size=1, overflow="wait"):
        self.limit, self.size, self.overflow = limit, size, overflow

    def generate(self):
        for number in itertools.islice(itertools.count(), self.limit):
            self.last = np.full(self.size, float(number))
            yield Numbered(number=number, data=self.last)


class Relay(Block):
    accepts = emits = Numbered

    def __init__(self, fail_at=None, error=ZeroDivisionError):
        self.fail_at, self.error = fail_at, error

    def work(self, message):
        if message.number == self.fail_at:
            raise self.error("as planned")
        yield message


class FailsToStart(Relay):
    def start(self):
        raise InputError("no such device")


class Gate(Block):
    """A sink that takes nothing until it is opened."""

    accepts = Numbered

    def __init__(self):
        self.open, self.numbers = threading.Event(), []

    def work(self, message):
        self.open.wait()
        self.numbers.append(message.number)


class DiesAtTheEnd(Relay):
    """Its process is killed once, after it has read the end of the stream."""

    def __init__(self, moment):
        super().__init__()
        self.moment = moment

    def finish(self):
        self._die_at("finish")

    def close(self):
        self._die_at("close")

    def _die_at(self, moment):
        if moment == self.moment and not self.restarted:
            time.sleep(0.5)  # For what it has sent to leave the process.
            os.kill(os.getpid(), signal.SIGKILL)


class Dial(Source):
    """Emits its setting, all the time or only when that changes."""

    emits = Numbered
    adjustable = ("number",)

    def __init__(self, busy):
        self.busy, self.number = busy, 0

    def adjust(self, number):
        self.number = int(number)

    def generate(self):
        sent = None
        while not self.stopping:
            if self.busy or sent != self.number:
                sent = self.number
                yield Numbered(number=sent, data=np.empty(0))
            time.sleep(0.005)


class Tick(Message, frozen=True, kw_only=True):
    time_ns: int


class Clock(Source):
    """Emits each of `times`, but goes no further than `pause_after` while that is set."""

    emits = Tick

    def __init__(self, times, pause_after=None):
        self.times, self.pause_after = times, pause_after

    def generate(self):
        for moment in self.times:
            yield Tick(time_ns=moment)
            while moment == self.pause_after and not self.stopping:
                time.sleep(0.005)
