from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from capastream.blocks.messages import Update
from capastream.blocks.sinks._fix_table import printable
from capastream.blocks.sinks.table import (
    angle_text,
    bearing_text,
    detection_of,
    frequency_text,
    quality_texts,
    remarks,
)
from capastream.monitor.condition import REFILLING, Condition
from capastream.runtime.block import Block
from capastream.runtime.flowgraph import Flowgraph

_STYLES = {"tentative": "dim", "confirmed": "green", "coasting": "yellow"}
_LEVELS = {"good": "green", "warning": "yellow", "bad": "bold red", "info": "", "past": "dim"}


class LiveView(Block):
    """A sink that redraws the present tracks in place on a terminal.

    Parameters
    ----------
    graph : Flowgraph
        The one that it is connected in, whose losses it shows.
    console : rich.console.Console, optional
    """

    accepts = Update
    _follows_one_stream = True

    def __init__(self, graph: Flowgraph, console: Console | None = None) -> None:
        self._graph, self._console = graph, console
        self._latest: Update | None = None
        self._silence, self._condition = 0.0, Condition(graph)
        self._display: Live | None = None

    def start(self) -> None:
        self._display = Live(console=self._console, get_renderable=self._draw, refresh_per_second=5)
        self._display.start()

    def work(self, message: Update) -> None:
        self._condition.post(message)
        self._latest, self._silence = message, self._silence * ("stalled" in message.flags)

    def stalled(self, seconds: float) -> None:
        self._silence = seconds

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()

    def _draw(self) -> Group:
        update, status = self._latest, Text()
        if update is None:
            status.append("Waiting for the first window")
        else:
            status.append(f"{update.time:.2f} s, snapshot {update.stop:,}")
        if self._silence:
            status.append(f"  No data for {self._silence:.0f} s", "bold red")
        stats = self._graph.stats().values()
        for kind in ("dropped", "lost", "malformed"):
            if total := sum(getattr(block, kind) for block in stats):
                status.append(f"  {total:,} {kind}", "red")
        if update is None:
            return Group(status)
        condition = self._condition.status(update)
        if not self._silence:
            status.append(f"  {condition.name}", _LEVELS[condition.level])
        if condition is REFILLING:
            return Group(status, Text(condition.notice))
        notes = [
            Text(f"{printable(note.flag)}: {note.meaning} {note.cure}", _LEVELS[note.level])
            for note in self._condition.notes(update)
        ]
        return Group(_table(update), status, *notes)


def _table(update: Update) -> Table:
    table, compass = Table(box=box.SIMPLE_HEAD), update._compass
    bearings = any(track.bearing_deg is not None for track in update.tracks)
    frequencies = any(track.frequency_hz is not None for track in update.tracks)
    for heading in (
        "Track",
        "State",
        "Azimuth °",
        "Elevation °",
        "SNR dB",
        "Fit",
        *["Frequency"] * frequencies,
        *["Bearing °"] * bearings,
        "",
    ):
        table.add_column(heading, justify="left" if heading in ("State", "") else "right")
    for track in update.tracks:
        detection = detection_of(track, update.detections)
        table.add_row(
            str(track.id),
            Text(track.state, _STYLES[track.state]),
            angle_text(track.azimuth_deg, track.azimuth_std_deg).replace("+-", "±"),
            angle_text(track.elevation_deg, track.elevation_std_deg).replace("+-", "±"),
            *quality_texts(detection),
            *[frequency_text(track)] * frequencies,
            *[bearing_text(track, compass).replace("+-", "±")] * bearings,
            "  ".join(remarks(track, detection, compass)).replace("+-", "±"),
        )
    return table
