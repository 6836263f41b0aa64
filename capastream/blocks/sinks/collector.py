from typing import Any

from capastream.runtime.block import Block
from capastream.runtime.wire import Message


class Collector(Block):
    """Keeps every message in `messages`, so it suits only streams that end."""

    accepts = Message

    def __init__(self) -> None:
        self.messages: list[Any] = []

    def work(self, message: Message) -> None:
        self.messages.append(message)
