"""Holds GNU Radio's messages back until their vector length is known to be right.

A message does not state it. With a wrong one, some messages still divide into whole snapshots by
chance, and those would give confident tracks from shuffled channels. The evidence is the item
indices where there are any, and otherwise the messages' sizes and the samples themselves.
"""

import time
from collections import deque

import numpy as np

from capastream.io.gnuradio import Items

# A wrong length fits at most every second message on average, so its score drifts down. For five
# channels, it opens with four fits in a row once in 600 connections.
_FIT, _MISFIT = 1, -3
_LOWEST, _HOPELESS, _TRUSTED, _PROVEN = -16, -6, 4, 8
_MOST_HELD = 16
_LONGEST_TRIED, _SAMPLES_TRIED, _FEWEST_VECTORS, _RETRY_SECONDS = 16, 1 << 13, 32, 1.0
# Another length must leave 10 dB less unexplained, and by more than any noise floor would hide.
_CLEARER, _ROUNDING = 10, 1e-3


def shown_length(samples: np.ndarray) -> int | None:
    """Another vector length than the rows' that the samples show, if they do.

    Cut to their true length, the samples of one strong source are multiples of one vector.
    """
    flat, channels = samples.ravel()[:_SAMPLES_TRIED].astype(complex), samples.shape[1]
    longest = min(_LONGEST_TRIED, len(flat) // _FEWEST_VECTORS)
    if channels > longest or not (np.isfinite(flat).all() and flat.any()):
        return None

    def unexplained(length: int, centred: bool = True) -> float:
        """The share of the power outside the strongest eigenvector, where noise has 1."""
        vectors = flat[: len(flat) // length * length].reshape(-1, length)
        vectors = vectors - centred * vectors.mean(axis=0)
        powers = np.linalg.eigvalsh(vectors.conj().T @ vectors)
        return float(powers[:-1].mean() / (powers.mean() or 1))

    # What is constant may be a DC offset or the source itself.
    ours = min(unexplained(channels), unexplained(channels, centred=False))
    # Good data can look as clear in part of a snapshot, or in several where two carriers beat.
    lengths = range(3, longest + 1)
    others = (n for n in lengths if (n % channels and channels % n) or n == 2 * channels)
    return next((n for n in others if _CLEARER * unexplained(n) + _ROUNDING < ours), None)


class VectorLengthCheck:
    def __init__(self) -> None:
        self._held: deque[Items] = deque()
        self._previous: Items | None = None
        self._score = 0
        self._next_look = 0.0
        self.likely_length: int | None = None
        """The sender's, where its messages show another than ours."""

    def fits(self, items: Items) -> None:
        previous, self._previous = self._previous, items
        self._held.append(items)
        change = _FIT
        if items.index is None:
            # A source may come up at any time, and nothing shows in the samples before that.
            if self._score < _PROVEN or self.likely_length or time.monotonic() > self._next_look:
                self._next_look = time.monotonic() + _RETRY_SECONDS
                if shown := shown_length(items.samples):
                    change, self.likely_length = _HOPELESS - max(self._score, 0), shown
        elif previous is not None and previous.index is not None:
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
