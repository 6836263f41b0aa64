from typing import Any

from capastream.runtime.block import Block
from capastream.runtime.wire import Message


class Collector(Block):
    """A sink that keeps every message, so it suits only streams that end.

    Attributes
    ----------
    messages : list
        In the order that they came.
    """

    accepts = Message

    def __init__(self) -> None:
        self.messages: list[Any] = []

    def work(self, message: Message) -> None:
        self.messages.append(message)
