"""The base classes of all blocks."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from capastream.errors import InputError
from capastream.runtime.counters import Counters
from capastream.runtime.silence import SilenceWatch
from capastream.runtime.switch import POLL_SECONDS, StopSwitch
from capastream.runtime.wire import Message, Stall

log = logging.getLogger(__name__)

Overflow = Literal["wait", "drop"]
Outcome = Literal["complete", "cut short", "refused"]


def checked_overflow(overflow: Overflow) -> Overflow:
    if overflow not in ("wait", "drop"):
        raise InputError(f"overflow is 'wait' or 'drop', not {overflow!r}")
    return overflow


class Block:
    """One step of a flowgraph: set the port types and write `work`.

    Keep `__init__` to plain settings, and open files and sockets in `start`, which runs in the
    block's own thread or process.

    Attributes
    ----------
    accepts, emits : type of Message
        What it takes and what it yields. A block with no `emits` is a sink.
    overflow : "wait" or "drop"
        With "drop", a full queue on either side loses messages and counts them.
    adjustable : tuple of str
        The settings that `adjust` takes.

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

    accepts: type[Message] | tuple[type[Message], ...] | None = None
    emits: type[Message] | None = None
    overflow: Overflow = "wait"

    adjustable: tuple[str, ...] = ()

    _stream: Any = None
    _switch: StopSwitch | None = None
    _counters: Counters | None = None
    _reads: Sequence[Path] = ()
    _writes: Sequence[Path] = ()
    """The files that it uses, so that a graph can keep its outputs off its inputs."""
    _input_is_live = False
    """Whether its input comes in real time and only once. A graph copies it from the sources."""
    _skips_unusable_streams = False
    """Whether a later stream that `configure` refuses is skipped. The first is a wrong setting."""
    _unusable: tuple[Any, str, SilenceWatch] | None = None
    """The stream that is being skipped, and why."""
    _follows_one_stream = False
    """Whether it keeps a state that messages from several origins would muddle."""
    _stays_with_caller = False
    """Whether it holds something, such as standard input, that no other process could have."""
    _stands_apart = False
    """Whether it has a process of its own even among threads, to work beside their one GIL."""
    _takes_turns = False
    """Whether its work is mostly Python and never waits, so that it should be done in turns."""
    _leaving_seconds = 0.0
    """How much longer than other blocks it may take to stop."""

    def _load(self) -> None:
        """Load or compile whatever its work would otherwise stop for, in a flowgraph."""

    def _feeds(self, consumers: Sequence["Block"]) -> None:
        """Learn which blocks take its output, in a flowgraph or a chain, before it starts."""

    def start(self) -> None:
        """Prepare. No data flows until every block has started."""

    def configure(self, stream: Any) -> None:
        """Take in the stream's description, before the first message and when it changes."""

    def work(self, message: Any) -> Iterable[Message] | None:
        """Handle one message, and yield any number."""
        raise NotImplementedError(f"{type(self).__name__} needs a work method")

    def stalled(self, seconds: float) -> Iterable[Message] | None:
        """Called about once a second while a live source has stalled."""
        return None

    def adjust(self, **settings: Any) -> int:
        """Change settings between messages, and return the sample index that they hold from."""
        raise NotImplementedError

    def finish(self) -> Iterable[Message] | None:
        """Yield whatever is left when the input has ended."""
        return None

    def close(self) -> None:
        """Release what `start` opened. Also runs after a failure."""

    def _conclude(self, outcome: Outcome) -> None:
        """Keep or discard a sink's files, once every block of its graph has closed."""

    @property
    def stopping(self) -> bool:
        """Whether the graph has been told to stop."""
        return self._switch is not None and self._switch.stopping

    @property
    def restarted(self) -> bool:
        """Whether this block stands in for one whose process was killed."""
        return self._counters is not None and self._counters.read().restarts > 0

    @property
    def _checkpoint(self) -> int | None:
        saved = -1 if self._counters is None else self._counters.checkpoint.value
        return None if saved < 0 else saved

    def _save_checkpoint(self, value: int) -> None:
        if self._counters is not None:
            self._counters.checkpoint.value = value

    def count(self, name: Literal["lost", "malformed"], amount: int = 1) -> None:
        """Record items that never arrived, or messages that could not be read."""
        if self._counters is not None:
            self._counters.add(name, amount)

    def process(self, messages: Iterable[Message]) -> list[Any]:
        """Run this block alone on `messages`, with no thread or socket."""
        self.start()
        try:
            outputs: list[Message] = []
            for message in messages:
                outputs += self._handle(message)
                outputs += [message] * (isinstance(message, Stall) and self.emits is not None)
            return [*outputs, *(self.finish() or ())]
        finally:
            self.close()

    def _handle(self, message: Message) -> Iterable[Message]:
        if isinstance(message, Stall):
            return self._take_notice(message) or ()
        stream = getattr(message, "stream", None)
        if stream != (self._unusable[0] if self._unusable else self._stream):
            self._change_stream(stream)
        if self._unusable is None:
            return self.work(message) or ()
        _, cause, silence = self._unusable
        self.count("lost", message.items)
        log.warning("the input has changed, and is skipped until it can be used again: %s", cause)
        return silence.check() if self._input_is_live and self.emits is not None else ()

    def _change_stream(self, stream: Any) -> None:
        try:
            self.configure(stream)
        except InputError as error:
            if not self._skips_unusable_streams or self._stream is None:
                raise
            silence = self._unusable[2] if self._unusable else SilenceWatch("a usable input")
            self._unusable = stream, str(error), silence
        else:
            self._stream, self._unusable = stream, None

    def _take_notice(self, stall: Stall) -> Iterable[Message] | None:
        return None if stall.over else self.stalled(stall.seconds)

    def _raise_if_aborted(self) -> None:
        if self._switch is not None:
            self._switch.raise_if_aborted()


class Source(Block):
    """A block with no input: set `emits` and write `generate`.

    Attributes
    ----------
    emits : type of Message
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

    _input_is_live = True
    _between_messages: Callable[[], None] | None = None

    @property
    def stopping(self) -> bool:
        """Whether the graph has been told to stop. A source that asks is free for `adjust` too."""
        if self._between_messages is not None:
            self._between_messages()
        return super().stopping

    def generate(self) -> Iterable[Message]:
        """Yield messages. Check `stopping` wherever the next one may be long in coming."""
        raise NotImplementedError(f"{type(self).__name__} needs a generate method")

    def sleep_until(self, deadline: float) -> None:
        """Wait for `time.monotonic()` to reach `deadline`, or for the graph to stop."""
        began = time.perf_counter_ns()
        while not self.stopping and (remaining := deadline - time.monotonic()) > 0:
            time.sleep(min(remaining, POLL_SECONDS))
        self._waited_since(began)

    def _waited_since(self, began_ns: int) -> None:
        """Move time spent inside `generate` from work to waiting for input."""
        if self._counters is not None:
            waited = time.perf_counter_ns() - began_ns
            self._counters.add("input_wait_ns", waited)
            self._counters.add("work_ns", -waited)
