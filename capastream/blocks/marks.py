"""Carries flags and masks from snapshots to every window that holds them."""

from msgspec.structs import replace

from capastream.blocks.messages import Snapshots
from capastream.dsp.window import Window

_MAX_FLAGS = 16


class Marks:
    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        # Each mark's latest span of snapshots; repeats that one window could hold are joined.
        self._flags: dict[str, tuple[int, int]] = {}
        self._masked: dict[int, tuple[int, int]] = {}

    def note(self, message: Snapshots) -> None:
        first, stop = message.index, message.index + message.items
        for flag in message.flags:
            if flag in self._flags or len(self._flags) < _MAX_FLAGS:
                # A gap lies just before the message, and the others hold all through it.
                self._flags[flag] = (
                    self._flags.get(flag, (first,))[0],
                    first if flag == "gap" else stop,
                )
        for node in message.masked:
            if 0 <= node < self._nodes:
                self._masked[node] = self._masked.get(node, (first,))[0], stop

    def apply(self, window: Window) -> Window:
        self._flags = {key: span for key, span in self._flags.items() if span[1] > window.start}
        self._masked = {key: span for key, span in self._masked.items() if span[1] > window.start}
        if not (self._flags or self._masked):
            return window
        flags = [flag for flag, span in self._flags.items() if span[0] < window.stop]
        masked = sorted(node for node, span in self._masked.items() if span[0] < window.stop)
        return replace(window, flags=list(dict.fromkeys(window.flags + flags)), masked=masked)
