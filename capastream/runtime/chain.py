"""Composite blocks."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.wire import Message


class Chain:
    """Blocks in a row, to connect as one. Subclass it to name a row that you use often.

    Parameters
    ----------
    *blocks : Block or Chain
        In the order that messages pass through them. Each keeps its own thread or process, and
        its own name in the graph's statistics.

    Attributes
    ----------
    blocks : list of Block
    """

    def __init__(self, *blocks: "Block | Chain") -> None:
        if not blocks:
            raise InputError("a Chain needs at least one block")
        self.blocks = [inner for block in blocks for inner in blocks_of(block)]

    def process(self, messages: Iterable[Message]) -> list[Any]:
        """What comes of `messages` when they go through the blocks, with no thread or socket."""
        outputs = list(messages)
        for block, consumer in pairwise(self.blocks):
            block._feeds([consumer])
        for block in self.blocks:
            outputs = block.process(outputs)
        return outputs


def blocks_of(block: Block | Chain) -> list[Block]:
    if not isinstance(block, Block | Chain):
        raise InputError(f"{block!r} is not a block; pass an instance, such as Tracker()")
    return block.blocks if isinstance(block, Chain) else [block]
