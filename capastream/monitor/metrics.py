"""Prometheus metrics."""

import math
import time
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from capastream.blocks.fixes import Fixes
from capastream.blocks.messages import Update
from capastream.dsp.location.fix import State
from capastream.monitor.health import Health
from capastream.runtime.flowgraph import Flowgraph

_COUNTS = {
    "items_in": "Snapshots, windows or updates taken in.",
    "items_out": "Snapshots, windows or updates passed on.",
    "dropped": "Items dropped at a full queue.",
    "lost": "Snapshots that never arrived, those dropped upstream among them.",
    "malformed": "Bad frames skipped.",
    "lost_tags": "Tags that there was no room for.",
    "restarts": "Restarts after the block's process died.",
}
_TIMES = {
    "input_wait": "Time spent waiting for input.",
    "work": "Time spent working.",
    "output_wait": "Time spent waiting for room in a queue.",
}
_LATENCIES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)
# Each label value costs memory for good. A feeder can invent flags, and nodes can be thousands.
_MAX_FLAGS, _MAX_FAULTS = 32, 256


class GraphMetrics(Collector):
    def __init__(self, graph: Flowgraph, health: Health, title: str) -> None:
        self._graph, self._health = graph, health
        registry = self.registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        Info("capastream", "What is being tracked.", registry=registry).info({"input": title})

    def collect(self) -> Iterator[Metric]:
        stats = self._graph.stats()
        described = [(name, name, text, 1.0) for name, text in _COUNTS.items()]
        described += [
            (f"{name}_seconds", f"{name}_ns", text, 1e-9) for name, text in _TIMES.items()
        ]
        for name, field, text, unit in described:
            family = CounterMetricFamily(f"capastream_block_{name}", text, labels=["block"])
            for block, counts in stats.items():
                family.add_metric([block], max(0, getattr(counts, field)) * unit)
            yield family
        yield GaugeMetricFamily(
            "capastream_silence_seconds", "Time since data last flowed.", self._health.silence
        )


class FixMetrics(GraphMetrics):
    def __init__(self, graph: Flowgraph, health: Health, title: str) -> None:
        super().__init__(graph, health, title)
        self._fixes = Gauge("capastream_fixes", "Fixes now.", ["state"], registry=self.registry)
        self._silent = Gauge(
            "capastream_station_silent", "1 if it is.", ["station"], registry=self.registry
        )
        self._left_out = Gauge(
            "capastream_station_left_out",
            "1 for each station that can give no bearings.",
            ["station", "reason"],
            registry=self.registry,
        )
        self._listed = set[tuple[str, str]]()

    def observe(self, message: Fixes, ended: int) -> None:
        states = [fix.state for fix in message.fixes + message.ambiguous]
        for state in get_args(State):
            self._fixes.labels(state).set(ended if state == "ended" else states.count(state))
        for station in message.stations:
            self._silent.labels(station.name).set(station.silent)
        before, self._listed = self._listed, {(each.name, each.reason) for each in message.left_out}
        for labels in before - self._listed:
            self._left_out.remove(*labels)
        for labels in self._listed:
            self._left_out.labels(*labels).set(1)


class Metrics(GraphMetrics):
    def __init__(self, graph: Flowgraph, health: Health, title: str) -> None:
        super().__init__(graph, health, title)
        registry = self.registry
        self._updates = Counter("capastream_updates", "Updates.", registry=registry)
        self._flags = Counter(
            "capastream_flagged_updates", "Updates with a flag.", ["flag"], registry=registry
        )
        self._events = Counter(
            "capastream_track_events", "Births and deaths.", ["event"], registry=registry
        )
        self._tracks = Gauge("capastream_tracks", "Tracks now.", ["state"], registry=registry)
        self._fit = Gauge(
            "capastream_fit", "The first detection's fit; NaN with none.", registry=registry
        )
        self._aliased = Gauge(
            "capastream_aliased_tracks", "Tracks now that have aliases.", registry=registry
        )
        self._latency = Histogram(
            "capastream_latency_seconds",
            "From the arrival of a window's last snapshot to its update.",
            buckets=_LATENCIES,
            registry=registry,
        )
        self._states = {
            state: self._tracks.labels(state) for state in ("tentative", "confirmed", "coasting")
        }
        self._known_flags: set[str] = set()
        labels = ["flag", "node"]
        self._faulty = Gauge(
            "capastream_faulty_node", "1 while it is dead or clipping.", labels, registry=registry
        )
        self._faulty_updates = Counter(
            "capastream_faulty_node_updates", "Updates that named it.", labels, registry=registry
        )
        self._known_faults: set[tuple[str, str]] = set()
        self._faults: set[tuple[str, str]] = set()

    def observe(self, update: Update) -> None:
        self._updates.inc()
        self._latency.observe(max(0, time.time_ns() - update.arrived_ns) / 1e9)
        for flag in update.flags:
            if len(self._known_flags) < _MAX_FLAGS:
                self._known_flags.add(flag)
            self._flags.labels(flag if flag in self._known_flags else "other").inc()
        self._observe_nodes(update)
        for event in update.events:
            self._events.labels(event.event).inc()
        fit = update.detections[0].fit if update.detections else None
        self._fit.set(math.nan if fit is None else fit)
        self._aliased.set(sum(bool(track.aliases) for track in update.tracks))
        for state, gauge in self._states.items():
            gauge.set(sum(track.state == state for track in update.tracks))

    def _observe_nodes(self, update: Update) -> None:
        faults = set()
        for flag, nodes in update._faulty_nodes.items():
            for fault in ((flag, str(node)) for node in nodes):
                if len(self._known_faults) < _MAX_FAULTS:
                    self._known_faults.add(fault)
                faults.add(fault if fault in self._known_faults else (flag, "other"))
        for fault in faults | self._faults:
            self._faulty.labels(*fault).set(fault in faults)
            self._faulty_updates.labels(*fault).inc(fault in faults)
        self._faults = faults
