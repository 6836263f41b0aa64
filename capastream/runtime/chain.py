"""Composite blocks."""

from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from typing import Any

from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.ports import Output, Terminal, outputs_of, terminal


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

    def __getitem__(self, port: str) -> Terminal:
        """An input of its first block or an output of its last, for `Flowgraph.connect`."""
        return terminal(self, port)

    def process(self, messages: Iterable[Output]) -> list[Any]:
        """What comes of `messages` when they go through the blocks, with no thread or socket."""
        outputs, last = list(messages), self.blocks[-1]
        for consumer, block in pairwise(reversed(self.blocks)):
            block._block_state.output_options = shared_options([consumer])
        for block in self.blocks[:-1]:
            outputs = list(_on_first_output(block, block.process(outputs)))
        return last.process(outputs)


def _on_first_output(block: Block, yielded: list[Output]) -> Iterator[Output]:
    first = next(iter(outputs_of(block)), None)
    for each in yielded:
        if not isinstance(each, tuple):
            yield each
        elif each[0] == first:
            yield each[1]


def shared_options(consumers: Iterable[Block]) -> frozenset[str]:
    """The `input_options` that all of them have."""
    each = [block.input_options for block in consumers]
    sets = [frozenset(options if isinstance(options, Collection) else ()) for options in each]
    return frozenset.intersection(*sets) if sets else frozenset()


def blocks_of(block: Block | Chain) -> list[Block]:
    if not isinstance(block, Block | Chain):
        raise InputError(f"{block!r} is not a block; pass an instance, such as Tracker()")
    return block.blocks if isinstance(block, Chain) else [block]
