"""Each block's rate and load, and whether data flows, from a flowgraph's counters."""

import time
from collections import deque
from dataclasses import asdict
from typing import Any

from capastream.runtime.counters import BlockStats
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.silence import STALL_SECONDS

SAMPLE_SECONDS = 0.2
_AVERAGED_SAMPLES = 10


class Health:
    """Call `sample` every `SAMPLE_SECONDS`."""

    def __init__(self, graph: Flowgraph) -> None:
        self._graph = graph
        self._samples: deque[tuple[float, dict[str, BlockStats]]] = deque(maxlen=_AVERAGED_SAMPLES)
        self._moved, self._taken = time.monotonic(), 0

    def sample(self) -> None:
        now, stats = time.monotonic(), self._graph.stats()
        # What the block after the source takes in, so that input which is all dropped is no flow.
        taken = stats[self._graph.edges()[0][1]].items_in if stats else 0
        if taken != self._taken:
            self._moved, self._taken = now, taken
        self._samples.append((now, stats))

    @property
    def silence(self) -> float:
        """Seconds since data last flowed, or since the start."""
        return time.monotonic() - self._moved

    @property
    def status(self) -> str:
        if self.silence >= STALL_SECONDS:
            return "stalled"
        return "flowing" if self._taken else "waiting"

    def blocks(self) -> list[dict[str, Any]]:
        if not self._samples:
            return []
        (began, before), (now, after) = self._samples[0], self._samples[-1]
        span, feeders = max(now - began, 1e-9), {to: source for source, to in self._graph.edges()}
        rows = []
        for name, stats in after.items():
            old = before.get(name, stats)
            items = (
                stats.items_in - old.items_in
                if name in feeders
                else stats.items_out - old.items_out
            )
            load = min(1.0, max(0.0, (stats.work_ns - old.work_ns) / 1e9 / span))
            rows.append(
                asdict(stats)
                | {"name": name, "after": feeders.get(name), "rate": items / span, "load": load}
            )
        return rows
