"""How far a station's latest results can be trusted, for the page and the terminal alike."""

import time
from typing import Literal, NamedTuple

import msgspec

from capastream.blocks.messages import Update
from capastream.blocks.sinks.table import nodes_text
from capastream.monitor.flag_help import FLAG_HELP, UNKNOWN_FLAG
from capastream.runtime.flowgraph import Flowgraph

# A flag can be on a single update, so its note stays for long enough to be read.
_READING_SECONDS = 8.0
# A feeder can invent flags.
_MOST_UNKNOWN_FLAGS = 4
_UNUSABLE = frozenset({"silent", "nonfinite"})


class Status(NamedTuple):
    name: str
    level: Literal["good", "warning", "bad"]
    notice: str = ""


LIVE, DEGRADED = Status("Live", "good"), Status("Degraded", "warning")
NO_SIGNAL = Status("No signal", "bad")
REFILLING = Status(
    "Refilling",
    "warning",
    "The input was retuned, recalibrated or restarted, or a setting changed. Directions return "
    "when a window is full.",
)


class Note(msgspec.Struct):
    flag: str
    meaning: str
    cure: str
    level: Literal["warning", "info", "past"]
    """A past flag is no longer on the latest update."""


class Condition:
    """The stream's thread calls `post`, and any thread the rest."""

    def __init__(self, graph: Flowgraph) -> None:
        self._graph = graph
        self._superseded: Update | None = None
        self._flags: dict[str, tuple[float, list[int]]] = {}
        """When each was last raised, and the nodes that it was then about."""

    def post(self, update: Update) -> None:
        if not update.flags:
            return
        now, nodes = time.monotonic(), update._faulty_nodes
        flags = {flag: seen for flag, seen in self._flags.items() if _is_recent(seen[0], now)}
        flags |= {flag: (now, nodes.get(flag, [])) for flag in update.flags}
        unknown = [flag for flag in flags if flag not in FLAG_HELP]
        for flag in unknown[:-_MOST_UNKNOWN_FLAGS]:
            del flags[flag]
        self._flags = flags

    def status(self, latest: Update) -> Status:
        supervisor = self._graph._supervisor
        workers = supervisor.workers.values() if supervisor else ()
        # It stays superseded while the first new window passes through the later blocks.
        if any(worker.counters.refilling.value for worker in workers):
            self._superseded = latest
        if latest is self._superseded:
            return REFILLING
        if not latest.detections and not _UNUSABLE.isdisjoint(latest.flags):
            return NO_SIGNAL
        degraded = any(FLAG_HELP.get(flag, UNKNOWN_FLAG).degrades for flag in latest.flags)
        return DEGRADED if degraded else LIVE

    def notes(self, latest: Update) -> list[Note]:
        """For its flags, and then for those that have lately cleared."""
        now, present, past = time.monotonic(), [], []
        for flag, (raised, nodes) in self._flags.items():
            meaning, cure, degrades = FLAG_HELP.get(flag, UNKNOWN_FLAG)
            meaning = meaning.format(nodes=nodes_text(nodes) if nodes else "one node or more")
            if flag in latest.flags:
                present.append(Note(flag, meaning, cure, "warning" if degrades else "info"))
            elif _is_recent(raised, now):
                past.append(Note(flag, meaning, cure, "past"))
        return present + past


def _is_recent(raised: float, now: float) -> bool:
    return now - raised < _READING_SECONDS
