"""Holds GNU Radio's messages back until their vector length is known to be right.

A message does not state it. With a wrong one, some messages still divide into whole snapshots by
chance, and those would give confident tracks from shuffled channels.
"""

from collections import deque

from capastream.io.gnuradio import Items

# A wrong length fits at most every second message on average, so its score drifts down. For five
# channels, it opens with four fits in a row once in 600 connections.
_FIT, _MISFIT = 1, -3
_LOWEST, _HOPELESS, _TRUSTED, _PROVEN = -16, -6, 4, 8
_MOST_HELD = 16


class VectorLengthCheck:
    def __init__(self) -> None:
        self._held: deque[Items] = deque()
        self._previous: Items | None = None
        self._score = 0
        self.likely_length: int | None = None
        """The sender's, where its item indices show another than ours."""

    def fits(self, items: Items) -> None:
        previous, self._previous = self._previous, items
        self._held.append(items)
        change = _FIT
        if previous is not None and previous.index is not None and items.index is not None:
            step = items.index - previous.index
            if step == len(previous.samples):
                change, self.likely_length = _PROVEN - _LOWEST, None
            elif step > 0 and not previous.samples.size % step and self._score < _PROVEN:
                change, self.likely_length = _MISFIT, previous.samples.size // step
        self._add(change)

    def misfits(self) -> None:
        """A message held whole samples, but not whole snapshots."""
        self._previous = None
        self._add(_MISFIT)

    def release(self, quiet: bool) -> list[Items]:
        """The messages to use. Once the sender is `quiet`, no better evidence is coming."""
        return self._take(len(self._held) * (self._score >= (1 if quiet else _TRUSTED)))

    def discard(self, everything: bool = False) -> int:
        """Give up on messages, and say how many."""
        spare = len(self._held) - (0 if everything or self._score <= _HOPELESS else _MOST_HELD)
        return len(self._take(spare))

    def _add(self, change: int) -> None:
        self._score = min(max(self._score + change, _LOWEST), _PROVEN)

    def _take(self, count: int) -> list[Items]:
        return [self._held.popleft() for _ in range(count)]
