"""Which block feeds which, and whether that makes a graph that can run."""

from collections import Counter

from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.merge import Merge
from capastream.runtime.paths import check_apart


class Topology:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.edges: list[tuple[Block, Block]] = []

    def add(self, producer: Block, consumer: Block) -> None:
        first, second = type(producer).__name__, type(consumer).__name__
        if producer.emits is None:
            problem = (
                "has no input yet; connect those first, then"
                if isinstance(producer, Merge)
                else "is a sink and cannot feed"
            )
            raise InputError(f"{first} {problem} {second}")
        if consumer.accepts is None:
            raise InputError(f"{second} is a source and takes no input from {first}")
        if not issubclass(producer.emits, consumer.accepts):
            kinds = consumer.accepts if isinstance(consumer.accepts, tuple) else [consumer.accepts]
            raise InputError(
                f"{first} emits {producer.emits.__name__}, "
                f"but {second} accepts {' or '.join(kind.__name__ for kind in kinds)}"
            )
        upstream = self._upstream(producer)
        if isinstance(consumer, Merge):
            if consumer.emits not in (None, producer.emits) or (producer, consumer) in self.edges:
                raise InputError(f"a Merge takes different inputs of one type, and not {first} too")
        elif self._feeders(consumer):
            raise InputError(
                f"{second} already has an input; give each branch its own {second}, "
                "or join the branches with a Merge"
            )
        if consumer in upstream:
            raise InputError(f"connecting {first} to {second} makes a loop")
        if consumer._follows_one_stream and any(isinstance(block, Merge) for block in upstream):
            raise InputError(
                f"{second} follows one stream; put one in each branch, before the Merge"
            )
        if isinstance(consumer, Merge):
            consumer.emits = producer.emits
        self.edges.append((producer, consumer))
        self.blocks += [block for block in (producer, consumer) if block not in self.blocks]

    def check_complete(self) -> None:
        if not self.blocks:
            raise InputError("the flowgraph is empty; connect a source to a sink")
        for block, name in self.names().items():
            if block.accepts is not None and not self._feeders(block):
                raise InputError(f"nothing feeds {name}; connect a source before it")
            if isinstance(block, Merge) and len(block.names) not in (0, len(self._feeders(block))):
                raise InputError(f"{name} has {len(block.names)} names; give one for each input")
            if block.emits is not None and all(block is not first for first, _ in self.edges):
                raise InputError(f"the output of {name} goes nowhere; connect a sink after it")
        check_apart(
            [path for block in self.blocks for path in block._writes],
            [path for block in self.blocks for path in block._reads],
        )

    def mark_live_blocks(self) -> None:
        for block in self.blocks:
            block._input_is_live = any(
                each._input_is_live for each in self._upstream(block) if each.accepts is None
            )

    def introduce_consumers(self) -> None:
        for block in self.blocks:
            block._feeds([second for first, second in self.edges if first is block])

    def names(self) -> dict[Block, str]:
        """Each block's class name, numbered from the second of a kind on."""
        seen: Counter[str] = Counter()
        names = {}
        for block in self.blocks:
            kind = type(block).__name__
            seen[kind] += 1
            names[block] = kind if seen[kind] == 1 else f"{kind}{seen[kind]}"
        return names

    def origins(self) -> list[str]:
        """What each edge's messages are called by the block that they go to."""
        names, origins = self.names(), []
        for producer, consumer in self.edges:
            feeders = self._feeders(consumer)
            sources = [names[self._upstream(feeder)[-1]] for feeder in feeders]
            own = sources if len(set(sources)) == len(sources) else [names[f] for f in feeders]
            given = consumer.names if isinstance(consumer, Merge) else ()
            origins.append((given or own)[feeders.index(producer)])
        return origins

    def _feeders(self, block: Block) -> list[Block]:
        return [first for first, second in self.edges if second is block]

    def _upstream(self, block: Block) -> list[Block]:
        """`block`, and all that leads to it."""
        return [block, *(b for feeder in self._feeders(block) for b in self._upstream(feeder))]
