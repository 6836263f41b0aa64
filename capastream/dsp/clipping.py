"""Finds channels whose samples pile up at a rail."""

import numpy as np

from capastream.dsp.jit import kernel

_PROBE = 128
_INTERVAL = 1024
_AT_RAIL = 10
# Faint noise on a coarse converter also piles up, but on only a few values.
_LEAST_LEVELS = 16


class ClipWatch:
    """Looks at `_PROBE` snapshots in every `_INTERVAL`, and holds its verdict in between."""

    def __init__(self) -> None:
        self._seen = 0
        self._probe: list[np.ndarray] = []
        self.clipping: list[int] = []

    def push(self, samples: np.ndarray) -> list[int]:
        """The channels found clipping at any time in `samples`."""
        found = set(self.clipping)
        # In a long chunk, a few looks are enough.
        for first in range(-(self._seen % _INTERVAL), len(samples), _INTERVAL)[:4]:
            if first + _PROBE > 0:
                self._probe = [*self._probe * (first < 0), samples[max(0, first) : first + _PROBE]]
                if first + _PROBE <= len(samples):
                    whole = self._probe[0] if first >= 0 else np.concatenate(self._probe)
                    self.clipping = _at_rails(whole)
                    found.update(self.clipping)
        self._seen += len(samples)
        return sorted(found)


def _at_rails(samples: np.ndarray) -> list[int]:
    parts = samples.view(np.float32)
    suspects = np.flatnonzero(_count_extremes(parts) >= _AT_RAIL + 4).tolist()
    return [n for n in suspects if len(np.unique(parts[:, 2 * n : 2 * n + 2])) >= _LEAST_LEVELS]


@kernel("float32:2")
def _count_extremes(parts: np.ndarray) -> np.ndarray:
    """How many of each channel's I and Q values equal their highest or lowest."""
    rows, width = parts.shape
    low, high, hits = parts[0].copy(), parts[0].copy(), np.zeros(width, np.int32)
    for t in range(rows):
        for i in range(width):
            value = parts[t, i]
            low[i] = value if value < low[i] else low[i]
            high[i] = value if value > high[i] else high[i]
    for t in range(rows):
        for i in range(width):
            hits[i] += (parts[t, i] == low[i]) | (parts[t, i] == high[i])
    for n in range(width // 2):
        hits[n] = hits[2 * n] + hits[2 * n + 1]
    return hits[: width // 2]
