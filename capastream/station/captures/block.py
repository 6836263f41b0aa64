import logging
import queue
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from capastream.blocks.messages import Snapshots
from capastream.errors import InputError, check_numbers
from capastream.io.background import BackgroundWriter
from capastream.io.recording_folder import RecordingFolder, check_folder
from capastream.io.sigmf_meta import META
from capastream.quantities import utc_text
from capastream.runtime.block import Block
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.ports import Port
from capastream.station.alerts.rules import capture_seconds
from capastream.station.captures.replay import Corrections, replay_options
from capastream.station.captures.ring import SnapshotRing, size_of
from capastream.station.captures.writer import TRIGGER_TAG, CaptureWriter
from capastream.station.messages import Alert, Alerts

log = logging.getLogger(__name__)

ON_DEMAND = "on demand"
_LEAST_BYTES = 1_000_000
_PORT_BYTES = 256 << 20
_BACKLOG_BYTES = 64 << 20
_MOST_AT_ONCE = 8
# The metadata holds the array twice, and a little for each gap and position.
_META_BYTES = 16_000


@dataclass
class _Running:
    writer: CaptureWriter
    seconds_left: float


class CaptureRecorder(Block):
    """A sink that keeps the recent input, and saves it as SigMF round each alert that asks for it.

    Its input "alerts" takes an `Alerter`'s messages, and "samples" the source's snapshots. Alerts
    that are raised together share a capture. What cannot be written is counted as lost.

    Parameters
    ----------
    folder : path
    max_bytes : int
        The most that its captures take in all. Its own oldest are deleted to make room, and no
        other file is ever touched or counted.
    buffer_bytes : int
        The memory for the recent input, which limits the time before an alert.
    graph : Flowgraph, optional
        The one that it is connected in. Captures then keep its settings, which `track` replays.
    """

    stateful = True
    stop_timeout = 3.0
    adjustable = ("capture",)

    def __init__(
        self,
        folder: str | PathLike[str],
        *,
        max_bytes: int = 2_000_000_000,
        buffer_bytes: int = 256_000_000,
        graph: Flowgraph | None = None,
    ) -> None:
        check_numbers(max_bytes=max_bytes, buffer_bytes=buffer_bytes)
        if not (max_bytes >= _LEAST_BYTES and buffer_bytes >= _LEAST_BYTES):
            raise InputError(
                f"captures and their buffer each need {_LEAST_BYTES / 1e6:g} MB or more"
            )
        check_folder(Path(folder))
        samples = Port(Snapshots, aligned=True, max_bytes=max(int(buffer_bytes), _PORT_BYTES))
        self.inputs = {"alerts": Alerts, "samples": samples}
        self._folder = RecordingFolder(Path(folder), "capture", int(max_bytes))
        self._max_bytes, self._buffer_bytes, self._graph = max_bytes, int(buffer_bytes), graph
        self._ring = SnapshotRing(self._buffer_bytes)
        self._requests: queue.SimpleQueue[tuple[float, float]] = queue.SimpleQueue()
        self._running: list[_Running] = []
        self._background: BackgroundWriter | None = None
        self._saved = 0

    def trigger(self, before: float | str = 5, after: float | str = 5) -> None:
        """Start a capture now, with so many seconds on each side. Any thread may call this."""
        seconds = capture_seconds({"before": before, "after": after})
        if self._ring.latest is None:
            raise InputError("no data has come yet, so there is nothing to capture; try again")
        if self._requests.qsize() < _MOST_AT_ONCE:  # Those that wait together make one capture.
            self._requests.put(seconds)

    def adjust(self, **settings: Any) -> int:
        """`capture` is True, or a dict with the times "before" and "after"."""
        request = settings.pop("capture", False)
        if request is not False:
            self.trigger(*(() if request is True else capture_seconds(request)))
        return super().adjust(**settings)

    def warm_up(self) -> None:
        import capastream.io.sigmf_writer  # noqa: F401

    def start(self) -> None:
        self._folder.scan()
        backlog = self._buffer_bytes + _BACKLOG_BYTES
        self._background = BackgroundWriter("CaptureWriter", backlog, self.waiting)

    def work(self, message: Alerts, samples: list[Snapshots]) -> None:  # type: ignore[override]
        for piece in samples:
            self._ring.add(piece)
        for running in self._running.copy():
            self._continue(running, samples)
        triggers = [alert for alert in message.alerts if alert.capture]
        while not self._requests.empty():
            text = f"Captured {ON_DEMAND}, {utc_text(message.time)}."
            capture = self._requests.get()
            triggers.append(Alert(id=0, rule=ON_DEMAND, text=text, sighting=None, capture=capture))
        if triggers:
            self._begin(triggers, message.time)
        for running in self._running.copy():
            if running.seconds_left <= 0 or "stalled" in message.flags:
                self._end(running)

    def finish(self) -> None:
        assert self._background is not None
        for running in self._running.copy():
            self._end(running)
        self._background.drain()

    def close(self) -> None:
        if self._background is not None and (unwritten := self._background.close()):
            self._lose(unwritten, "the run ended first")

    def _begin(self, triggers: list[Alert], time: float) -> None:
        assert self._background is not None
        if (latest := self._ring.latest) is None:
            log.warning("no data has come yet, so there is nothing to capture")
            return
        before, after, size = self._extent(triggers, latest)
        if len(self._running) >= _MOST_AT_ONCE or not self._background.has_room(not self.is_live):
            cause = "too many are being written" if self._running else "the disk is too slow"
            self._lose(round((before + after) * latest.stream.rate), cause)
            return
        # The last snapshot before the trigger carries its annotation.
        earlier = self._ring.last(max(before, 1 / latest.stream.rate))
        held = sum(each.seconds for each in earlier)
        if self._ring.has_overflowed and held < before - 1 / latest.stream.rate:
            log.warning(
                "the capture buffer holds only %.3g s of the %.3g s asked for", held, before
            )
        for trigger in triggers:
            last = earlier[-1]
            earlier[-1] = last.with_tag(
                TRIGGER_TAG, _described(trigger), last.index + last.items - 1
            )
        settings = self._graph.settings() if self._graph else {}
        reason = ", ".join(dict.fromkeys(trigger.rule for trigger in triggers))
        details = {
            "time": time,
            "reason": reason,
            "tracks": [_described(trigger) for trigger in triggers if trigger.sighting],
            "options": replay_options(settings),
        }
        writer = CaptureWriter(self._folder, Corrections(settings), self._lose)
        title = f"{utc_text(time).replace('-', '').replace(':', '')}-{reason}"
        self._background.submit(partial(writer.begin, title, size, details))
        self._submit(writer, earlier)
        self._running.append(_Running(writer, after))

    def _extent(self, triggers: list[Alert], latest: Snapshots) -> tuple[float, float, int]:
        """The seconds before and after that fit in the folder, and their bytes."""
        before, after = (
            max(each.capture[side] for each in triggers if each.capture) for side in (0, 1)
        )
        stream = latest.stream
        per_second = stream.rate * latest.samples.shape[1] * (4 if stream.real else 8)
        meta = _META_BYTES + 4 * len(stream.geometry)
        if (share := max(0, self._max_bytes - meta) / (per_second * (before + after))) < 1:
            before, after = share * before, share * after
            log.warning("a capture is cut to %.3g s, to fit the size limit", before + after)
        return before, after, min(int(per_second * (before + after)) + meta, int(self._max_bytes))

    def _continue(self, running: _Running, samples: list[Snapshots]) -> None:
        assert self._background is not None
        pieces = []
        for piece in samples:
            wanted = round(running.seconds_left * piece.stream.rate)
            if wanted > 0:
                pieces.append(piece.between(piece.index, piece.index + wanted))
            running.seconds_left = max(0, wanted - piece.items) / piece.stream.rate
        if self._background.has_room(wait=not self.is_live):
            self._submit(running.writer, pieces)
        else:
            self._lose(sum(piece.items for piece in pieces), "the disk is too slow")

    def _submit(self, writer: CaptureWriter, pieces: list[Snapshots]) -> None:
        assert self._background is not None
        size, items = sum(map(size_of, pieces)), sum(piece.items for piece in pieces)
        self._background.submit(partial(writer.write, pieces), size, items)

    def _end(self, running: _Running) -> None:
        assert self._background is not None
        self._running.remove(running)
        self._background.submit(partial(self._close_capture, running.writer))

    def _close_capture(self, writer: CaptureWriter) -> None:
        if name := writer.end():
            self._saved += 1
            log.info("saved the capture %s", self._folder.file(name, META))

    def _lose(self, snapshots: int, cause: object) -> None:
        self.count("lost", snapshots)
        log.warning("cannot capture to %s: %s; snapshots are being lost", self._folder.path, cause)


def _described(alert: Alert) -> dict[str, Any]:
    fields: dict[str, Any] = {"rule": alert.rule, "text": alert.text, "alert": alert.id or None}
    if (sighting := alert.sighting) is not None:
        names = "azimuth_deg", "elevation_deg", "bearing_deg", "bandwidth_hz"
        fields |= {name: getattr(sighting.track, name) for name in names}
        fields |= {"frequency_hz": sighting.frequency_hz, "track": sighting.track.id}
    return fields
