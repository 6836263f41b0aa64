"""When the station was listening, which faults it had, and which settings were changed."""

from dataclasses import dataclass, field
from typing import Any, Literal

from capastream.station.database.ids import Ids
from capastream.station.database.rows import EventRow, as_text
from capastream.station.messages import Fault

# A fault that comes back within this many seconds is the same one.
_FAULT_HOLD_SECONDS = 10.0
# A feeder can invent flags, and an aperture can lose all its nodes.
_MOST_FAULTS, _MOST_NODES, _LONGEST_NAME = 64, 32, 64


@dataclass
class _Event:
    id: int
    kind: Literal["listening", "fault", "setting"]
    name: str
    first_time: float
    last_time: float
    is_host_time: bool
    detail: dict[str, Any] = field(default_factory=dict)

    def row(self) -> EventRow:
        fields: dict[str, Any] = vars(self) | {"detail": as_text(self.detail)}
        return EventRow(**fields)


class EventLog:
    def __init__(self, ids: Ids) -> None:
        self._ids = ids
        self._listening: _Event | None = None
        self._faults: dict[str, _Event] = {}
        self._changed: dict[int, _Event] = {}
        self.is_host_time = True

    def listened(self, start: float, end: float, detail: dict[str, Any], goes_on: bool) -> None:
        """`goes_on` says that nothing is missing since the last call."""
        event = self._listening
        if not (
            goes_on and event and (event.detail, event.is_host_time) == (detail, self.is_host_time)
        ):
            event = self._listening = self._begin("listening", "", start, detail)
        event.last_time = max(event.last_time, end)
        self._changed[event.id] = event

    def interrupt(self) -> None:
        self._listening = None

    def fault(self, name: str, start: float, end: float, nodes: list[int] | None = None) -> None:
        event = self._faults.get(name := name[:_LONGEST_NAME])
        if event is None or not _continues(event, start, end):
            self._faults = {n: e for n, e in self._faults.items() if _continues(e, start, end)}
            if len(self._faults) >= _MOST_FAULTS:
                return
            event = self._faults[name] = self._begin("fault", name, start, {"seconds": 0.0})
        event.detail["seconds"] += max(0.0, end - max(start, event.last_time))
        event.last_time = max(event.last_time, end)
        if nodes:
            event.detail["nodes"] = sorted({*event.detail.get("nodes", ()), *nodes})[:_MOST_NODES]
        self._changed[event.id] = event

    def setting(self, name: str, value: Any, time: float) -> None:
        event = self._begin("setting", name[:_LONGEST_NAME], time, {"value": value})
        self._changed[event.id] = event

    def report(self) -> tuple[list[EventRow], list[Fault]]:
        """What has changed since the last report."""
        events, self._changed = self._changed.values(), {}
        faults = [
            Fault(
                name=each.name,
                first_time=each.first_time,
                seconds=each.detail["seconds"],
                nodes=each.detail.get("nodes", []),
            )
            for each in events
            if each.kind == "fault"
        ]
        return [each.row() for each in events], faults

    def _begin(self, kind: Any, name: str, time: float, detail: dict[str, Any]) -> _Event:
        return _Event(self._ids.take("event"), kind, name, time, time, self.is_host_time, detail)


def _continues(event: _Event, start: float, end: float) -> bool:
    return start <= event.last_time + _FAULT_HOLD_SECONDS and end >= event.first_time
