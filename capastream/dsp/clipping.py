"""Finds channels whose samples pile up at a rail."""

import numpy as np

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
                    self.clipping = _at_rails(np.concatenate(self._probe))
                    found.update(self.clipping)
        self._seen += len(samples)
        return sorted(found)


def _at_rails(samples: np.ndarray) -> list[int]:
    parts = samples.view(np.float32)
    hits = ((parts == parts.max(axis=0)) | (parts == parts.min(axis=0))).sum(axis=0)
    suspects = np.flatnonzero(hits[::2] + hits[1::2] >= _AT_RAIL + 4).tolist()
    return [n for n in suspects if len(np.unique(parts[:, 2 * n : 2 * n + 2])) >= _LEAST_LEVELS]
