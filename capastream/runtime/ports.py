"""A block's named inputs and outputs."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from capastream.errors import InputError, check_whole
from capastream.runtime.wire import Message

if TYPE_CHECKING:
    from capastream.runtime.block import Block
    from capastream.runtime.chain import Chain

Kinds = type[Message] | tuple[type[Message], ...]
Output = Message | tuple[str, Message]
"""What a block yields: a message for its first output, or an output's name with a message."""


@dataclass(frozen=True)
class Port:
    """An entry of a block's `inputs` or `outputs` that needs more than a type of message.

    Parameters
    ----------
    kind : type of Message, or a tuple of them
    optional : bool
        Whether it may be left unconnected. What is yielded to such an output is discarded.
    feedback : bool
        For an input that is a message port, which a later block may feed. Its senders never wait:
        what its queue has no room for is dropped and counted. It is always optional.
    aligned : bool
        For an input that is read by sample index. With each message on the block's one ordinary
        input, `work` gets the list of messages that cover the same samples, as a keyword argument
        with this port's name.
    look_back : int
        For an aligned input: how many earlier samples to give as well.
    max_bytes : int
        The most that the input holds while it waits for another.
    many : bool or tuple of str
        For an input that takes any number of connections, in time order. Each message's `origin`
        says which it came by: these names in the order of connection, or else the sources'.
    """

    kind: Kinds
    _: KW_ONLY
    optional: bool = False
    feedback: bool = False
    aligned: bool = False
    look_back: int = 0
    max_bytes: int = 256 << 20
    many: bool | tuple[str, ...] = False

    def __post_init__(self) -> None:
        if not is_message_type(self.kind):
            raise InputError(
                f"a port carries a type of message, such as Snapshots, not {self.kind!r:.60}"
            )
        check_whole(look_back=self.look_back, max_bytes=self.max_bytes)
        if self.look_back < 0 or self.max_bytes < 1:
            raise InputError("look_back must be zero or more, and max_bytes positive")
        if self.look_back and not self.aligned:
            raise InputError("look_back is for a port with aligned=True")
        if self.aligned and (self.feedback or self.many):
            raise InputError("an aligned port takes one stream, so it cannot be feedback or many")

    @property
    def kinds(self) -> tuple[type[Message], ...]:
        return self.kind if isinstance(self.kind, tuple) else (self.kind,)


class Terminal(NamedTuple):
    """What `block["name"]` gives, for `connect`."""

    block: "Block | Chain"
    port: str


def terminal(block: "Block | Chain", port: str) -> Terminal:
    if not isinstance(port, str):
        raise TypeError(f"a port is chosen by its name, and not by {port!r}")
    return Terminal(block, port)


def is_ordinary(port: Port) -> bool:
    """Whether the input's messages each call `work`, and its end ends the block."""
    return not (port.feedback or port.aligned)


def inputs_of(block: "Block") -> dict[str, Port]:
    return _ports(block.inputs, "in", block.accepts)


def outputs_of(block: "Block") -> dict[str, Port]:
    return _ports(block.outputs, "out", block.emits)


def names_of(kinds: tuple[type[Message], ...], conjunction: str = "or") -> str:
    return f" {conjunction} ".join(kind.__name__ for kind in kinds)


def _ports(declared: Any, name: str, shorthand: Kinds | None) -> dict[str, Port]:
    # A block from before there were ports may keep something else in `inputs` or `outputs`.
    values = declared.values() if isinstance(declared, dict) else ()
    if not any(isinstance(value, Port) or is_message_type(value) for value in values):
        declared = {}
    if shorthand is not None:
        declared = {name: shorthand} | declared
    return {key: port if isinstance(port, Port) else Port(port) for key, port in declared.items()}


def is_message_type(kind: object) -> bool:
    kinds = kind if isinstance(kind, tuple) and kind else (kind,)
    return all(isinstance(each, type) and issubclass(each, Message) for each in kinds)
