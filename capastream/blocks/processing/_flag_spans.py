"""Carries flags and masks from snapshots to every window that holds them."""

from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from capastream.blocks.clipped import NO_SAMPLES, without_clipped
from capastream.blocks.messages import Snapshots
from capastream.blocks.resampling import AT_ITS_START
from capastream.dsp.channelizer.sliding_frames import Frames
from capastream.dsp.common.flags import merged
from capastream.dsp.conditioning.clip_detector import masked_with_clipping
from capastream.dsp.covariance.window import Window

Cut = TypeVar("Cut", Window, Frames)
Mark = TypeVar("Mark", str, int)

_MAX_FLAGS = 16


def _within(spans: dict[Mark, tuple[int, int]], window: Window | Frames) -> set[Mark]:
    """The marks whose spans overlap a window. Those that ended before it are deleted."""
    for mark in [mark for mark, (_, stop) in spans.items() if stop <= window.start]:
        del spans[mark]
    return {mark for mark, (first, _) in spans.items() if first < window.stop}


class FlagSpans:
    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        # Each mark's latest span of snapshots; repeats that one window could hold are joined.
        self._flags: dict[str, tuple[int, int]] = {}
        self._masked: dict[int, tuple[int, int]] = {}
        self._overdriven: dict[int, tuple[int, int]] = {}
        """The nodes that the front end says have clipped. They are named, but not masked."""
        self._last_clipped = np.full(nodes, -1)
        self._clipped_ahead = NO_SAMPLES

    def note(self, message: Snapshots) -> None:
        first, stop = message.index, message.index + message.items
        flags, masked, clipped = without_clipped(message)
        self._pass_clipped(first)
        self._clipped_ahead = clipped
        for flag in flags:
            if flag in self._flags or len(self._flags) < _MAX_FLAGS:
                self._flags[flag] = (
                    self._flags.get(flag, (first,))[0],
                    first if flag in AT_ITS_START else stop,
                )
        for spans, nodes in ((self._masked, masked), (self._overdriven, message.clipping_channels)):
            for node in nodes:
                if 0 <= node < self._nodes:
                    spans[node] = spans.get(node, (first,))[0], stop

    def apply(self, window: Cut) -> tuple[Cut, list[int]]:
        """The window with its flags and masks, and the nodes that clipped in it."""
        flags, masked = _within(self._flags, window), _within(self._masked, window)
        overdriven = _within(self._overdriven, window)
        self._pass_clipped(window.stop)
        clipping = np.flatnonzero(self._last_clipped >= window.start)
        if not (flags or masked or len(clipping)):
            return window, []
        if len(clipping):
            flags.add("clipping")
        left_out = masked_with_clipping(sorted(masked), clipping, self._nodes)
        named = sorted(overdriven.union(clipping.tolist()))
        return replace(window, flags=merged(window.flags, sorted(flags)), masked=left_out), named

    def _pass_clipped(self, stop: int) -> None:
        if len(self._clipped_ahead):
            count = np.searchsorted(self._clipped_ahead[:, 0], stop)
            indices, nodes = self._clipped_ahead[:count].T
            np.maximum.at(self._last_clipped, nodes, indices)
            self._clipped_ahead = self._clipped_ahead[count:]
