import logging
from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from capastream.arrays.spec import describe
from capastream.blocks.messages import Snapshots, Stream, stored_samples
from capastream.blocks.sinks._recording_sink import RecordingSink
from capastream.errors import InputError
from capastream.io.recording import Capture
from capastream.io.sigmf_annotations import annotation_of
from capastream.io.sigmf_meta import Label, sigmf_paths
from capastream.runtime.tags import Tag, TagQueue
from capastream.runtime.wire import RESUMED, STALLED, Notice

if TYPE_CHECKING:
    from capastream.io.sigmf_writer import SigmfWriter

log = logging.getLogger(__name__)


class Recorder(RecordingSink):
    """A sink that writes `Snapshots` as SigMF, with their array, gaps, times, places and tags.

    On a live input, snapshots that cannot be written are counted as lost, and leave a gap.

    Parameters
    ----------
    path : path
        With or without ".sigmf-meta".
    overwrite : bool
        Whether to replace a recording that is there.
    """

    _label: Label | None = None

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        self._path, self._overwrite = Path(path), overwrite
        self._writer: SigmfWriter | None = None
        self.written_paths = sigmf_paths(self._path)

    def start(self) -> None:
        from capastream.io.sigmf_writer import SigmfWriter

        super().start()
        assert self._output is not None
        self._writer = SigmfWriter(self.written_paths, self._output.paths, self._label)
        self.skips_unusable_streams = self.is_live
        self._opening: Snapshots | None = None
        self._next_index, self._has_lost = 0, False
        self._notices: dict[str, float] = {}
        self._tags = TagQueue(self.count)

    def configure(self, stream: Stream) -> None:
        if self._opening is not None:
            first, array = self._opening.stream, describe(stream.array)
            retuned = replace(
                describe(first.array), wavelength=array.wavelength, heading_deg=array.heading_deg
            )
            if (retuned, first.real) != (array, stream.real):
                raise InputError(
                    "the stream's array changed; record each array to a file of its own"
                )

    def work(self, message: Snapshots) -> None:
        assert self._writer is not None
        rows = self._writer.rows
        self._tags.add(message.tags, message.index)
        try:
            for part in _with_one_position_each(message):
                if self._notices or not self._continues(part):
                    self._begin(part)
                self._annotate(part)
                self._writer.append(stored_samples(part))
                self._next_index, self._has_lost = part.index + part.items, False
        except (OSError, InputError) as error:
            self._lose(rows + message.items - self._writer.rows, error)

    def _annotate(self, part: Snapshots) -> None:
        """Before its samples, so that a reader who follows the files finds both."""
        assert self._writer is not None
        if not (tags := self._tags.release_onto(part.index, part.index + part.items)):
            return
        rows = [self._writer.rows + tag.index - part.index for tag in tags]
        is_written = False
        try:
            is_written = self._writer.annotate(list(map(self._annotation_of, tags, rows)))
        finally:
            if not is_written:
                self.count("lost_tags", len(tags))
                log.warning("there is no room for more annotations, so tags are being lost")

    def _annotation_of(self, tag: Tag, row: int) -> dict[str, Any]:
        return annotation_of(tag, row)

    def _lose(self, snapshots: int, error: Exception) -> None:
        """A full disk must not stop the tracking of an input that will not come again."""
        if not self.is_live:
            raise error
        self._has_lost = True
        self.count("lost", snapshots)
        log.warning("cannot record, so snapshots are being lost: %s", error)

    def noticed(self, notice: Notice) -> None:
        """A replay gives the notices again, so that its tracks end where the live ones did."""
        if self._opening is not None and notice.key in (STALLED, RESUMED):
            self._notices[notice.key] = notice.value

    def finish(self) -> None:
        if self._notices and not self._has_lost and (opening := self._opening) is not None:
            time_ns = opening.time_ns and opening.time_of(self._next_index)
            try:
                self._begin(replace(opening, index=self._next_index, time_ns=time_ns, flags=[]))
            except (OSError, InputError) as error:
                self._lose(0, error)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _begin(self, message: Snapshots) -> None:
        assert self._writer is not None
        capture = Capture(
            index=message.index,
            time_ns=message.time_ns,
            rate=message.stream.stated_rate,
            flags=message.flags,
            masked=message.masked,
            position=message.positions[-1] if message.positions else None,
            stalled=self._notices.get(STALLED, 0.0),
            outage=self._notices.get(RESUMED, 0.0),
        )
        stream = message.stream
        self._writer.begin(stream.array, capture, stream.full_scale, stream.real)
        self._opening, self._notices = message, {}

    def _continues(self, message: Snapshots) -> bool:
        opening = self._opening
        return (
            opening is not None
            and not self._has_lost
            and (message.index, message.stream, message.masked, message.positions)
            == (self._next_index, opening.stream, opening.masked, opening.positions)
            and message.flags == [flag for flag in opening.flags if flag != "gap"]
            # A sender that stamps each message by its clock jitters; that is no new capture.
            and abs(message.time_of(message.index) - opening.time_of(message.index)) < 10**7
        )


def _with_one_position_each(message: Snapshots) -> Iterator[Snapshots]:
    """Cut at the snapshot in which each position was heard."""
    if not message.positions:
        yield from [message] * bool(message.items)
        return
    indices = range(message.index, message.index + message.items)
    rows = {
        max(0, bisect_right(indices, each.heard_ns, key=message.time_of) - 1): [each]
        for each in message.positions
    }
    for start, stop in pairwise(sorted({0, *rows, message.items})):
        yield replace(
            message,
            index=indices[start],
            time_ns=None if message.time_ns is None else message.time_of(indices[start]),
            samples=message.samples[start:stop],
            flags=[flag for flag in message.flags if flag != "gap" or not start],
            positions=rows.get(start, []),
        )
