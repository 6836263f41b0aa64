"""Blocks for testing the runtime, in a module that child processes can import."""

import itertools
import threading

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
