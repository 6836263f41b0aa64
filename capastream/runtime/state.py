"""What the runtime keeps on each block, and how a block's author reads it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from capastream.runtime.counters import Checkpoint, Counters
from capastream.runtime.switch import StopSwitch
from capastream.runtime.wire import Message


@dataclass
class BlockState:
    switch: StopSwitch | None = None
    counters: Counters | None = None
    is_live: bool = False
    output_options: frozenset[str] = frozenset()
    checkpoint: Any = None
    shared_checkpoint: Checkpoint | None = None
    """Only a block in its own process can be killed alone, and so has one."""
    stream: Any = None
    input_port: str = ""
    latest: Message | None = None
    """The last message taken in, or for a source, sent."""
    between_messages: Callable[[], bool] | None = None
    """Serves a source's requests and feedback, and says whether any block still reads it."""

    @property
    def next_index(self) -> int:
        span = None if self.latest is None else self.latest._span
        return 0 if span is None else span[1]


if TYPE_CHECKING:
    readout = property
else:

    class readout:
        """A property that gives way to an attribute, since a user's block may use its name."""

        def __init__(self, read: Callable[[Any], Any]) -> None:
            self._read, self.__doc__ = read, read.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            return self if instance is None else self._read(instance)
