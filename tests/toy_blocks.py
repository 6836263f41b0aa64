"""Blocks for testing the runtime, in a module that child processes can import."""

import itertools
import os
import signal
import threading
import time

import numpy as np

from capastream import Block, InputError, Message, Port, Settings, Snapshots, Source, setting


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


class Parity(Block):
    accepts = Numbered
    outputs = {"even": Numbered, "odd": Numbered, "ticks": Port(Tick, optional=True)}

    def work(self, message):
        yield "ticks", Tick(time_ns=message.number)
        yield ("odd", message) if message.number % 2 else message


class Scale(Block):
    """Multiplies by its setting, through a value that it derives from that."""

    accepts = emits = Numbered

    class Settings(Settings):
        k: int = setting(1, "The factor.", live=True, ge=0, kw_only=False)
        label: str = "plain"

    def __init__(self, *values, **settings):
        super().__init__(*values, **settings)
        self.factor = self.settings.k

    def check_settings(self, settings):
        if settings.k == 13:
            raise InputError("13 does not suit this stream")

    def apply_settings(self, names):
        self.factor = self.settings.k

    def work(self, message):
        yield Numbered(number=message.number * self.factor, data=message.data)


class Steady(Source):
    """Emits the last number that it was sent back, or 1."""

    inputs = {"number": Port(Numbered, feedback=True)}
    emits = Numbered
    number = 1

    def work(self, message):
        self.number = message.number

    def generate(self):
        while not self.stopping:
            yield Numbered(number=self.number, data=np.empty(0))
            self.sleep_until(time.monotonic() + 0.002)


class Listener(Relay):
    inputs = {"back": Port(Numbered, feedback=True)}

    def work(self, message):
        if self.input_port == "in":
            yield message


class Echo(Relay):
    """Sends `copies` of each message back."""

    outputs = {"back": Numbered}

    def __init__(self, copies):
        self.copies = copies

    def work(self, message):
        yield from [("back", message)] * self.copies
        yield message


class Tally(Block):
    """Numbers its messages, and carries on from its checkpoint after a kill."""

    accepts = emits = Numbered

    def __init__(self):
        self.checkpoint = {"count": 0}

    def work(self, message):
        self.checkpoint = {"count": self.checkpoint["count"] + 1}
        yield Numbered(number=self.checkpoint["count"], data=np.array([float(os.getpid())]))


class Labelled(Snapshots, frozen=True):
    label: str = ""


class LabelledSource(Source):
    emits = Labelled

    def __init__(self, stream, samples):
        self.given = Labelled(stream=stream, index=0, samples=samples, label="roof")

    def generate(self):
        yield self.given
