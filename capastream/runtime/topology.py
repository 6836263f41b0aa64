"""Which block feeds which, and whether that makes a graph that can run."""

from collections import Counter

from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.paths import check_apart


class Topology:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.edges: list[tuple[Block, Block]] = []

    def add(self, producer: Block, consumer: Block) -> None:
        for block in (producer, consumer):
            if not isinstance(block, Block):
                raise InputError(f"{block!r} is not a block; pass an instance, such as Tracker()")
        first, second = type(producer).__name__, type(consumer).__name__
        if producer.emits is None:
            raise InputError(f"{first} is a sink and cannot feed {second}")
        if consumer.accepts is None:
            raise InputError(f"{second} is a source and takes no input from {first}")
        if not issubclass(producer.emits, consumer.accepts):
            kinds = consumer.accepts if isinstance(consumer.accepts, tuple) else [consumer.accepts]
            raise InputError(
                f"{first} emits {producer.emits.__name__}, "
                f"but {second} accepts {' or '.join(kind.__name__ for kind in kinds)}"
            )
        if self._feeder(consumer) is not None:
            raise InputError(f"{second} already has an input; give each branch its own {second}")
        upstream: Block | None = producer
        while upstream is not None:
            if upstream is consumer:
                raise InputError(f"connecting {first} to {second} makes a loop")
            upstream = self._feeder(upstream)
        self.edges.append((producer, consumer))
        self.blocks += [block for block in (producer, consumer) if block not in self.blocks]

    def check_complete(self) -> None:
        if not self.blocks:
            raise InputError("the flowgraph is empty; connect a source to a sink")
        for block, name in self.names().items():
            if block.accepts is not None and self._feeder(block) is None:
                raise InputError(f"nothing feeds {name}; connect a source before it")
            if block.emits is not None and all(block is not first for first, _ in self.edges):
                raise InputError(f"the output of {name} goes nowhere; connect a sink after it")
        check_apart(
            [path for block in self.blocks for path in block._writes],
            [path for block in self.blocks for path in block._reads],
        )

    def names(self) -> dict[Block, str]:
        """Each block's class name, numbered from the second of a kind on."""
        seen: Counter[str] = Counter()
        names = {}
        for block in self.blocks:
            kind = type(block).__name__
            seen[kind] += 1
            names[block] = kind if seen[kind] == 1 else f"{kind}{seen[kind]}"
        return names

    def _feeder(self, block: Block) -> Block | None:
        return next((first for first, second in self.edges if second is block), None)
