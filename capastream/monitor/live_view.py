from collections.abc import Iterator

from rich import box, get_console
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from capastream.blocks.messages import Update
from capastream.blocks.sinks.table import (
    angle_text,
    bearing_text,
    frequency_text,
    quality_texts,
    remarks,
)
from capastream.dsp.common.results import Track
from capastream.monitor.condition import REFILLING, Condition
from capastream.printable import printable
from capastream.runtime.block import Block
from capastream.runtime.flowgraph import Flowgraph

_HEADINGS = "Track", "State", "Frequency", "Bearing °", "Azimuth °", "Elevation °", "SNR dB", "Fit"
# In characters: what all the columns take.
_FULL_WIDTH = 110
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
    stateful = True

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
        narrow = (self._console or get_console()).width < _FULL_WIDTH
        return Group(_table(update, narrow), *_remarks(update), status, *notes)


def _table(update: Update, narrow: bool) -> Table | Text:
    """Without the columns that are empty; and if `narrow`, without azimuths beside bearings."""
    if not update.tracks:
        return Text("No tracks")
    rows = [_cells(track, update) for track in update.tracks]
    headings = [name for name in _HEADINGS if any(row[name] != "-" for row in rows)]
    if narrow and "Bearing °" in headings:
        headings = [name for name in headings if name != "Azimuth °"]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(
            heading, justify="left" if heading == "State" else "right", overflow="fold"
        )
    for row in rows:
        texts = (row[name].replace("+-", "±") for name in headings)
        table.add_row(*(Text(text, _STYLES.get(text, "")) for text in texts))
    return table


def _cells(track: Track, update: Update) -> dict[str, str]:
    texts = (
        str(track.id),
        track.state,
        frequency_text(track),
        bearing_text(track, update._compass),
        angle_text(track.azimuth_deg, track.azimuth_std_deg),
        angle_text(track.elevation_deg, track.elevation_std_deg),
        *quality_texts(update._detection_of(track)),
    )
    return dict(zip(_HEADINGS, texts, strict=True))


def _remarks(update: Update) -> Iterator[Text]:
    """On lines of their own, since a column of them would squeeze the numbers."""
    for track in update.tracks:
        if texts := remarks(track, update._detection_of(track), update._compass):
            yield Text(f"Track {track.id}: {'; '.join(texts)}".replace("+-", "±"))
