"""What a `Dashboard` serves for the history, alerts and captures that are in its graph."""

from collections.abc import Iterator
from typing import Any, TypeVar

from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from capastream.monitor.capture_routes import CaptureRoutes
from capastream.monitor.control_routes import ControlRoutes
from capastream.monitor.history_routes import HistoryRoutes
from capastream.runtime.flowgraph import Flowgraph
from capastream.station.alerts.block import Alerter
from capastream.station.captures.block import CaptureRecorder
from capastream.station.history.block import History

T = TypeVar("T")


class StationSite:
    def __init__(self, graph: Flowgraph, token: str | None) -> None:
        history, captures = _first(graph, History), _first(graph, CaptureRecorder)
        self.metrics = _StationMetrics(history, _first(graph, Alerter), captures)
        self.routes = list[web.RouteDef]()
        if history is not None:
            self.routes += HistoryRoutes(history, captures).routes
        if captures is not None:
            self.routes += CaptureRoutes(captures._folder).routes
        if token is not None:
            self.routes += ControlRoutes(graph, token, history, captures).routes
        self._parts = {
            "has_history": history is not None,
            "has_captures": captures is not None,
            "has_controls": token is not None,
        }

    def view(self) -> dict[str, Any]:
        return self._parts


class _StationMetrics(Collector):
    def __init__(
        self, history: History | None, alerter: Alerter | None, captures: CaptureRecorder | None
    ) -> None:
        self._history, self._alerter, self._captures = history, alerter, captures

    def collect(self) -> Iterator[Metric]:
        if self._history is not None:
            store = self._history._store
            gauges = {
                "history_stuck": ("1 while the history cannot be written.", store.is_stuck),
                "disk_full": ("1 while a disk that the station writes to is.", store.is_full),
                "disk_free_bytes": ("On the fullest of those disks.", store.free_bytes),
            }
            for name, (text, value) in gauges.items():
                yield GaugeMetricFamily(f"capastream_{name}", text, value)
        if self._alerter is not None:
            raised = CounterMetricFamily("capastream_alerts", "Alerts raised.", labels=["rule"])
            for rule in self._alerter._book.rules:
                raised.add_metric([rule.name], self._alerter._counts[rule.name])
            yield raised
            couriers = list(self._alerter._couriers.values())
            pending = sum(courier.pending for courier in couriers)
            yield GaugeMetricFamily("capastream_deliveries_pending", "Alerts to send.", pending)
            attempts = CounterMetricFamily(
                "capastream_deliveries", "Attempts to send an alert.", labels=["outcome"]
            )
            for outcome in ("sent", "failed", "abandoned"):
                attempts.add_metric([outcome], sum(each.outcomes[outcome] for each in couriers))
            yield attempts
        if self._captures is not None:
            yield CounterMetricFamily(
                "capastream_captures", "Captures saved.", self._captures._saved
            )


def _first(graph: Flowgraph, kind: type[T]) -> T | None:
    return next((block for block in graph._topology.blocks if isinstance(block, kind)), None)
