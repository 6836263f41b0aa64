import logging
import math
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from itertools import zip_longest
from os import PathLike, fspath
from pathlib import Path

from msgspec.structs import replace

from capastream.arrays.station import Position
from capastream.blocks.messages import Snapshots, Stream
from capastream.dsp.location.heading import HeadingFinder
from capastream.dsp.location.trajectory import UNKNOWN, are_joined
from capastream.errors import InputError, check_numbers
from capastream.io.gpsd import GpsdClient, gpsd_address
from capastream.io.position_log import PositionLog, read_position_log
from capastream.io.position_times import DAY_NS, ROLLOVER_NS, nearest_multiple
from capastream.io.recording import is_date
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

# Clocks that agree to within what a delivery can take are taken to be one.
_DELIVERY_NS = 1_500_000_000
_CLOCK_MEMORY_SECONDS = 20


class PositionInput(Block):
    """Adds a moving station's place and heading to its stream: `Snapshots` in and out.

    Put it straight after the source. A `Tracker` then follows sources in the Earth's frame and
    gives each update its `station`, and a `Recorder` keeps the positions.

    Parameters
    ----------
    source : str or path
        "gpsd://HOST:PORT", or a GPX, NMEA or CSV log.
    mount_deg : float
        How far clockwise the array's +x is from the vehicle's heading.
    heading_deg : float, optional
        For an array that never turns: its heading, in place of the source's.
    """

    accepts = Snapshots
    emits = Snapshots
    stateful = True

    def __init__(
        self,
        source: str | PathLike[str],
        *,
        mount_deg: float = 0.0,
        heading_deg: float | None = None,
    ) -> None:
        check_numbers(mount_deg=mount_deg, heading_deg=heading_deg)
        if not math.isfinite(mount_deg + (heading_deg or 0)):
            raise InputError("mount_deg and heading_deg must be finite")
        self._heading_is_given, headings = (
            heading_deg is not None,
            HeadingFinder(mount_deg, heading_deg),
        )
        self._feed: _LiveFeed | _LogFeed
        if "://" in (name := fspath(source)):
            self._feed = _LiveFeed(gpsd_address(name), headings)
        else:
            self._feed, self.read_paths = (
                _LogFeed(read_position_log(Path(name)), headings),
                [Path(name)],
            )

    def start(self) -> None:
        self._feed.start()

    def close(self) -> None:
        self._feed.close()

    def configure(self, stream: Stream) -> None:
        array = stream.array
        if array.heading_deg is not None and not self._heading_is_given:
            log.warning(
                "the array's heading_deg is not used, since it moves; `mount=` turns it on its "
                "vehicle, and `heading=` fixes it"
            )
        unplaced = array.replace(
            heading_deg=None, latitude_deg=None, longitude_deg=None, altitude_m=None
        )
        self._output = replace(stream, geometry=Stream.of(unplaced).geometry)

    def work(self, message: Snapshots) -> Iterator[Snapshots]:
        start, stop = (message.time_of(message.index + count) for count in (0, message.items))
        positions = self._feed.during(start, stop)
        if skipped := self._feed.take_skipped():
            self.count("malformed", skipped)
        if not positions or positions[0].heard_ns > start:
            positions = [UNKNOWN, *positions]
        yield replace(message, stream=self._output, positions=positions)


class _LogFeed:
    def __init__(self, given: PositionLog, headings: HeadingFinder) -> None:
        self._name, self._clock, self._start_ns = given.name, given.clock, given.start_ns
        self._positions = list(map(headings.position, given.reports))
        self._shift: int | None = None

    def start(self) -> None:
        pass

    def close(self) -> None:
        pass

    def take_skipped(self) -> int:
        """A log's losses are told when it is read."""
        return 0

    def during(self, start: int, stop: int) -> list[Position]:
        """Those from `start` to `stop`, and the one before."""
        shift = self._shift = self._shift_at(start) if self._shift is None else self._shift
        first, last = (
            bisect_left(self._positions, moment - shift, key=lambda each: each.time_ns)
            for moment in (start + 1, stop)
        )
        first, last = max(0, first - 1), max(first, last)
        shifted = [
            replace(each, time_ns=each.time_ns + shift, heard_ns=each.time_ns + shift)
            for each in self._positions[first : last + 1]
        ]
        # The stream may end before the next report is due, so each brings that one with it.
        return [
            replace(each, following=following)
            if following and are_joined(each.time_ns, following.time_ns)
            else each
            for each, following in zip_longest(shifted, shifted[1:])
        ][: last - first]

    def _shift_at(self, start: int) -> int:
        """From the log's clock to the stream's, which begins at `start`."""
        first, last = self._positions[0].time_ns, self._positions[-1].time_ns
        if self._clock == "seconds":
            return start * is_date(start)
        if not is_date(start):
            log.warning("the input has no date, so it is taken to begin when %s does", self._name)
            return -self._start_ns
        shift, ahead = 0, start - (first + last) // 2
        if self._clock == "time of day":
            shift = nearest_multiple(ahead, DAY_NS)
        elif (weeks := nearest_multiple(ahead, ROLLOVER_NS)) and abs(ahead - weeks) < DAY_NS:
            log.warning("moved the dates of %s by 1024 weeks, for a GPS week rollover", self._name)
            shift = weeks
        if (off := max(first + shift - start, start - last - shift) / 1e9) > 60:
            log.warning("the input begins %.0f s outside %s; are both in UTC?", off, self._name)
        return shift


class _Lead:
    """How far a clock is ahead of ours, from its least delayed readings of late."""

    def __init__(self) -> None:
        self._best: deque[tuple[int, int]] = deque(maxlen=_CLOCK_MEMORY_SECONDS)

    def note(self, theirs: int, ours: int) -> None:
        second, lead = ours // 10**9, theirs - ours
        if self._best and abs(lead - self.value) > 2 * _DELIVERY_NS:  # It has been set.
            self._best.clear()
        if self._best and self._best[-1][0] == second:
            lead = max(lead, self._best.pop()[1])
        self._best.append((second, lead))

    @property
    def value(self) -> int:
        return max(lead for _, lead in self._best)

    @property
    def beyond_delivery(self) -> int:
        return 0 if -_DELIVERY_NS < self.value < _DELIVERY_NS // 10 else self.value


class _LiveFeed:
    def __init__(self, address: tuple[str, int], headings: HeadingFinder) -> None:
        self._address, self._headings = address, headings
        self._client: GpsdClient | None = None
        self._stream, self._receiver = _Lead(), _Lead()
        self._latest: list[Position] = []
        self._counted = self._last_ns = 0

    def start(self) -> None:
        self._client = GpsdClient(self._address)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def take_skipped(self) -> int:
        assert self._client is not None
        before, self._counted = self._counted, self._client.skipped
        return self._counted - before

    def during(self, start: int, stop: int) -> list[Position]:
        assert self._client is not None
        self._stream.note(stop, time.time_ns())
        positions = [each for each in self._latest[-1:] if each.heard_ns <= start]
        for report, arrived_ns in self._client.take():
            if report.time_ns < self._last_ns:  # Its clock was set back.
                self._receiver = _Lead()
            self._last_ns = report.time_ns
            self._receiver.note(report.time_ns, arrived_ns)
            shift = self._stream.beyond_delivery - self._receiver.beyond_delivery
            if abs(self._stream.value - self._receiver.value) < _DELIVERY_NS:
                shift = 0
            position = self._headings.position(report)
            positions.append(replace(position, time_ns=report.time_ns + shift, heard_ns=start))
        self._latest = positions
        return positions
