"""The base classes of all blocks. Their public members are the whole contract with the runtime."""

import logging
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from typing import Any, Literal

from capastream.errors import InputError
from capastream.runtime.block_help import docstring_with, signature_with
from capastream.runtime.driver import process_alone, settings_class
from capastream.runtime.ports import Kinds, Output, Port, Terminal, terminal
from capastream.runtime.state import BlockState, readout
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Notice
from capastream.settings import Settings, changed

log = logging.getLogger(__name__)

Overflow = Literal["wait", "drop"]
Outcome = Literal["complete", "cut short", "refused"]


def checked_overflow(overflow: Overflow) -> Overflow:
    if overflow not in ("wait", "drop"):
        raise InputError(f"overflow is 'wait' or 'drop', not {overflow!r}")
    return overflow


class Block:
    """One step of a flowgraph: declare its ports and write `work`.

    A nested `Settings` class gives it a constructor. Open files and sockets in `start`, which runs
    in the block's own thread or process.

    Attributes
    ----------
    inputs, outputs : dict
        Each port's name, with its type of message or a `Port`. A block with no output is a sink.
    accepts, emits : type of Message
        Shorthand for one input named "in", and one output named "out".
    settings : Settings
        Their present values.
    overflow : "wait" or "drop"
        With "drop", a full queue on either side loses messages and counts them.
    patience : float
        The seconds that a silent input can hold up the block's other inputs.
    stateful : bool
        Whether it follows one stream, so that it is refused after a `Merge`.
    combines_origins : bool
        Whether it makes one stream of merged ones, so that a `stateful` block may follow it.
    skips_unusable_streams : bool
        Whether a later stream that `configure` refuses is skipped and counted, and ends no graph.
    execution : "any", "caller" or "cooperative"
        The second stays in the caller's process. The third is for work that is mostly Python and
        never waits: such blocks take turns, which is quicker than sharing the interpreter.
    stop_timeout : float
        How many seconds longer than other blocks it may take to stop.
    read_paths, written_paths : list of path
        Its files. A graph refuses to write one that it reads, or to write one twice.
    input_options : set of str
        The optional forms of its input that it understands. See `output_options`.
    adjustable : tuple of str
        Settings that a request with no block's name changes in every block that lists them. For
        any that `Settings` does not declare, write `adjust`.

    Examples
    --------
    >>> class Attenuator(cs.Block):
    ...     accepts = emits = cs.Snapshots
    ...
    ...     def work(self, message):
    ...         yield message.with_samples(message.samples / 10)
    >>> (quiet,) = Attenuator().process([cs.Snapshots(index=0, samples=np.full((1, 2), 10j))])
    >>> quiet.samples.tolist()
    [[1j, 1j]]
    """

    inputs: Mapping[str, Kinds | Port] = {}
    outputs: Mapping[str, Kinds | Port] = {}
    accepts: Kinds | None = None
    emits: Kinds | None = None
    overflow: Overflow = "wait"
    patience = 5.0
    stateful = False
    combines_origins = False
    skips_unusable_streams = False
    execution: Literal["any", "caller", "cooperative"] = "any"
    stop_timeout = 0.0
    read_paths: Sequence[str | PathLike[str]] = ()
    written_paths: Sequence[str | PathLike[str]] = ()
    adjustable: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = settings_class(cls)
        is_generic = declared is not Settings or cls.__init__ is Block.__init__
        cls.__signature__ = signature_with(cls.__init__, declared) if is_generic else None
        if declared is vars(cls).get("Settings"):
            cls.__doc__ = docstring_with(cls.__doc__, declared)

    def __init__(self, *values: Any, **settings: Any) -> None:
        if (declared := settings_class(type(self))) is Settings:
            super().__init__(*values, **settings)
        else:
            self.settings = declared(*values, **settings)

    __signature__ = signature_with(__init__, Settings)

    def __getitem__(self, port: str) -> Terminal:
        """One of its ports, for `Flowgraph.connect`."""
        return terminal(self, port)

    # The hooks, in the order that they are called.

    def warm_up(self) -> None:
        """Load or compile what `work` would otherwise stop for. It may be called more than once."""

    def start(self) -> None:
        """Open what it needs. No data flows until every block has started."""

    def configure(self, stream: Any) -> None:
        """Take in the stream's description, before an input's first message and when it changes."""

    def work(self, message: Any) -> Iterable[Output] | None:
        """Handle one message. Yield any number, each alone or after the name of its output."""
        raise NotImplementedError(f"{type(self).__name__} needs a work method")

    def noticed(self, notice: Notice) -> Iterable[Output] | None:
        """Handle a `Notice`, which is then passed on."""
        return None

    def stalled(self, seconds: float) -> Iterable[Output] | None:
        """Called about once a second while a live source has stalled."""
        return None

    def check_settings(self, settings: Any) -> None:
        """Raise `InputError` if proposed settings do not suit the stream. Change nothing."""

    def apply_settings(self, names: Collection[str]) -> None:
        """Act on new `settings`, of which these were asked for."""

    def finish(self) -> Iterable[Output] | None:
        """Yield whatever is left when the input has ended."""
        return None

    def close(self) -> None:
        """Release what `start` opened. Also runs after a failure."""

    def conclude(self, outcome: Outcome) -> None:
        """Keep or discard a sink's files, once every block of its graph has closed.

        The outcome is "complete", "cut short" by a failure or a signal, or "refused" for bad input.
        """

    # What a block can read and call.

    @cached_property
    def settings(self) -> Any:
        """The defaults, for a block whose own constructor sets none."""
        return settings_class(type(self))()

    @property
    def stopping(self) -> bool:
        """Whether the graph has been told to stop."""
        switch = self._block_state.switch
        return switch is not None and switch.stopping

    @property
    def restarted(self) -> bool:
        """Whether this block stands in for one whose process was killed."""
        counters = self._block_state.counters
        return counters is not None and counters.read().restarts > 0

    @property
    def checkpoint(self) -> Any:
        """Up to 4 kB of JSON values. What was last assigned to it is still there after a kill."""
        return self._block_state.checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        state = self._block_state
        state.checkpoint = value
        if state.shared_checkpoint is not None and not state.shared_checkpoint.save(value):
            log.warning(
                "the checkpoint of %s is not JSON of up to 4 kB, so a restart would lose it",
                type(self).__name__,
            )

    @readout
    def in_graph(self) -> bool:
        """Whether a flowgraph runs it, and not `process`."""
        return self._block_state.switch is not None

    @readout
    def is_live(self) -> bool:
        """Whether any of its sources is live."""
        return self._block_state.is_live

    @readout
    def configured_stream(self) -> Any:
        """The description that `configure` last accepted, or None."""
        return self._block_state.stream

    @readout
    def input_port(self) -> str:
        """In `work` and `configure`: the name of the input that the message came by."""
        return self._block_state.input_port

    @readout
    def input_options(self) -> Collection[str]:
        return frozenset()

    @readout
    def output_options(self) -> frozenset[str]:
        """The `input_options` that all the blocks it feeds have, with their present settings."""
        return self._block_state.output_options

    def count(self, name: Literal["lost", "malformed", "lost_tags"], amount: int = 1) -> None:
        """Record items that never arrived, messages that could not be read, or discarded tags."""
        if (counters := self._block_state.counters) is not None:
            counters.add(name, amount)

    def mark_refilling(self, refilling: bool) -> None:
        """Tell displays that it has discarded its state, and is silent until it has more input."""
        if (counters := self._block_state.counters) is not None:
            counters.refilling.value = refilling

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Put a short wait on the outside world in this `with` block.

        Its time then counts as waiting and not as work, and a graph that is being abandoned ends
        the block there.
        """
        state, began = self._block_state, time.perf_counter_ns()
        if state.switch is not None:
            state.switch.raise_if_aborted()
        try:
            yield
        finally:
            if state.counters is not None:
                waited = time.perf_counter_ns() - began
                state.counters.add("input_wait_ns", waited)
                state.counters.add("work_ns", -waited)

    def adjust(self, **settings: Any) -> int:
        """Change live settings between messages, and return the sample index they hold from."""
        previous = self.settings
        self.check_settings(proposed := changed(previous, settings))
        self.settings = proposed
        try:
            self.apply_settings(settings.keys())
        except BaseException:
            self.settings = previous
            raise
        return self._block_state.next_index

    def process(self, messages: Iterable[Output]) -> list[Any]:
        """Run this block alone, with no thread or socket, and return what it yields.

        A message goes to the first input that accepts it, unless it comes as (name, message).
        """
        return process_alone(self, messages)

    @cached_property
    def _block_state(self) -> BlockState:
        return BlockState()


class Source(Block):
    """A block with no input but feedback: declare its outputs and write `generate`.

    Attributes
    ----------
    emits : type of Message
        Or `outputs`, as for a `Block`.
    is_live : bool
        Whether its data comes in real time and only once, as it does by default.
    stopping : bool
        Check it wherever the next message may be long in coming.

    Examples
    --------
    >>> class Silence(cs.Source):
    ...     emits = cs.Snapshots
    ...
    ...     def generate(self):
    ...         yield cs.Snapshots(index=0, samples=np.zeros((100, 5), complex))
    >>> sink = cs.Collector()
    >>> cs.Flowgraph().connect(Silence(), sink).run()
    >>> len(sink.messages)
    1
    """

    is_live = True

    @property
    def stopping(self) -> bool:
        """Whether to stop. A source that asks is free for new settings and feedback too."""
        serve = self._block_state.between_messages
        return (serve is not None and not serve()) or super().stopping

    def generate(self) -> Iterable[Output]:
        """Yield messages. Check `stopping` wherever the next one may be long in coming."""
        raise NotImplementedError(f"{type(self).__name__} needs a generate method")

    def sleep_until(self, deadline: float) -> None:
        """Wait for `time.monotonic()` to reach `deadline`, or for the graph to stop."""
        while not self.stopping and (remaining := deadline - time.monotonic()) > 0:
            with Block.waiting(self):
                time.sleep(min(remaining, POLL_SECONDS))
