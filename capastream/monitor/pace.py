"""Says when a graph cannot keep up with its input's rate, and names a hop that could."""

import logging
import threading
from typing import Self

from capastream.dsp.covariance.durations import duration_text
from capastream.runtime.block import Block
from capastream.runtime.counters import BlockStats
from capastream.runtime.flowgraph import Flowgraph

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.5
# A hop is named with this much time to spare.
_HEADROOM = 1.5
# A recording need not keep up, but one that is this slow probably has too short a hop.
_RECORDING_LOAD = 5.0
_FEWEST_UPDATES = 3
_ACCUMULATORS = "KernelAccumulator", "BandAccumulator"
_BY_UPDATE = "EigenRecovery", "MusicScanner", "Tracker"
_BY_SNAPSHOT = "Conditioner", "ChannelSelector"

Stats = dict[str, BlockStats]


def advice(before: Stats, after: Stats, rate: float, limit: float) -> str | None:
    """What to say if the work between two looks took over `limit` times the stream's own time."""

    def grown(name: str, count: str) -> int:
        return getattr(after[name], count) - getattr(before[name], count) if name in before else 0

    windows = next((name for name in _ACCUMULATORS if name in before), "")
    if (updates := grown(windows, "items_out")) < _FEWEST_UPDATES:
        return None
    seconds = max(grown(windows, "items_in"), 1) / rate
    for name in _BY_SNAPSHOT:
        if (load := grown(name, "work_ns") / 1e9 / seconds) > limit:
            return (
                f"the {name} needs {load:.2g} times the input's own time, so no hop can keep up; "
                "lower the rate"
            )
    cutting, hop = grown(windows, "work_ns") / 1e9 / updates, seconds / updates
    # The stages after the accumulator take turns, and so add up.
    rest = (
        sum(grown(name, "work_ns") / max(grown(name, "items_in"), 1) for name in _BY_UPDATE) / 1e9
    )
    if max(cutting, rest) <= limit * hop:
        return None
    workable = duration_text(float(f"{_HEADROOM * (cutting + rest):.2g}"))
    return (
        f"an update takes {duration_text(float(f'{cutting + rest:.2g}'))}, so a hop of "
        f'{duration_text(hop)} cannot keep up with the input; `hop="{workable}"` should'
    )


class PaceWatch:
    """Looks at the graph while its `with` block lasts. The `sink` of updates knows the rate."""

    def __init__(self, graph: Flowgraph, sink: Block, live: bool) -> None:
        self._graph, self._sink = graph, sink
        self._limit, self._closing = 1.0 if live else _RECORDING_LOAD, threading.Event()

    def __enter__(self) -> Self:
        self._thread = threading.Thread(target=self._watch, name="PaceWatch", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(1)

    def _watch(self) -> None:
        before: Stats = {}
        behind = said = False
        while not self._closing.wait(_LOOK_SECONDS):
            if not (rate := getattr(self._sink.configured_stream, "stated_rate", None)):
                continue
            after = self._graph.stats()
            text = advice(before, after, rate, self._limit)
            # One slow spell is the machine's doing, and two in a row the setting's.
            if text and behind and not said:
                log.warning("%s", text)
                said = True
            before, behind = after, bool(text)
