import logging
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from capastream.arrays.conditioning import Conditioning
from capastream.blocks.messages import Snapshots, Stream, Update
from capastream.blocks.waveform import Waveform
from capastream.dsp.beamforming.extraction import Extracted, Extractor, Target
from capastream.dsp.channelizer.coverage import Pair
from capastream.dsp.common.jit import preload
from capastream.dsp.common.results import Detection
from capastream.dsp.common.snapshots import as_snapshots
from capastream.errors import InputError
from capastream.runtime.block import Block
from capastream.runtime.ports import Port
from capastream.settings import Settings, setting

log = logging.getLogger(__name__)

# On a live input it may use this share of real time, and exceed that by so many seconds.
_MOST_LOAD, _MOST_DEBT_SECONDS = 0.7, 0.5
# The port holds only a window and the pipeline's delay, but a window can be large.
_PORT_BYTES = 2 << 30
# The batches that are kept for a track until it is confirmed.
_MOST_HELD = 64
# A batch of several windows holds at most this much memory, and no source moves further in it,
# since the leakage that it estimates changes with direction.
_BATCH_BYTES, _BATCH_BEAMWIDTHS = 32 << 20, 0.1


class BeamformerSettings(Settings):
    batch_seconds: float = setting(
        2.0,
        "The most time that it waits for, to separate several windows at once. That is quicker and "
        "gives deeper nulls. For listening, 0 takes one window at a time.",
        ge=0,
    )
    least_bandwidth_hz: float = setting(
        8e3,
        'With `select="auto"`: the least width of a radio signal. The search may see only the '
        "carrier of AM or FM.",
        ge=0,
    )


class _Piece(NamedTuple):
    first: int
    samples: np.ndarray
    message: Snapshots
    """That they are the end of."""


@dataclass(eq=False)
class _Followed(Target):
    is_confirmed: bool = False
    has_ended: bool = False
    passbands: deque[tuple[int, Pair]] = field(default_factory=deque)
    """Those of the recent windows, each with the window's end."""
    held: deque[Waveform] = field(default_factory=lambda: deque(maxlen=_MOST_HELD))
    latest: Waveform | None = None

    def add_passband(self, stop: int, passband: Pair) -> None:
        """Its own covers the signal in all the windows round the next batch."""
        self.passbands.append((stop, passband))
        low, high = self.passband or passband
        self.passband = min(low, passband[0]), max(high, passband[1])

    def forget_before(self, index: int) -> None:
        self.trajectory.forget_before(index)
        while len(self.passbands) > 1 and self.passbands[0][0] <= index:
            self.passbands.popleft()
        if self.passbands:
            lows, highs = zip(*(passband for _, passband in self.passbands), strict=True)
            self.passband = min(lows), max(highs)


class Beamformer(Block):
    """Gives each confirmed track's `Waveform`, with nulls on the other tracks.

    Its input "tracks" takes the tracker's updates, and "samples" the snapshots that the accumulator
    takes: those of the `Conditioner`, or of the `ChannelSelector` if there is one. A waveform runs
    from the start of its track's first window, and comes a batch and a window late.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7)
    >>> scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=30, elevation_deg=45)], duration=1)
    >>> source, beams, sink = cs.FrontEnd(scene), cs.Beamformer(), cs.Collector()
    >>> graph = cs.Flowgraph().connect(source, cs.DirectionFinder(), beams, sink)
    >>> graph.connect(source, beams["samples"]).run()
    >>> sum(len(waveform.samples) for waveform in sink.messages)
    10000
    """

    inputs = {"tracks": Update, "samples": Port(Snapshots, aligned=True, max_bytes=_PORT_BYTES)}
    emits = Waveform
    stateful = True
    Settings = BeamformerSettings
    settings: BeamformerSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._followed: dict[int, _Followed] = {}
        self._pieces: deque[_Piece] = deque()
        """Without a gap, from a margin before `_next` to `_end`."""
        self._next = self._end = 0
        self._update: Update | None = None
        self._faults: deque[tuple[int, list[str], list[int]]] = deque()
        """The end, flags and dead nodes of each recent window that had any."""
        self._stream: Stream | None = None
        self._debt = 0.0

    def warm_up(self) -> None:
        preload("scipy.fft")

    def work(self, message: Update, samples: list[Snapshots]) -> Iterator[Waveform]:  # type: ignore[override]
        last, self._update = self._update, message
        if last and (
            message.stream != last.stream or message.stop < last.stop or "restart" in message.flags
        ):
            yield from self.finish()
            self._end = 0
        if (stream := samples[-1].stream if samples else self._stream) is None:
            return
        self._follow(message, stream)
        for piece in samples:
            yield from self._take(piece, message)
        if "stalled" in message.flags:
            yield from self._flush()
        window, longest = self._batch_lengths()
        # Every window that overlaps a batch must have come, since it may start a track.
        while self._pieces and self._next + longest <= message.start:
            stop = self._batch_stop(self._next + longest, window)
            if stop + self._extractor.margin(list(self._followed.values())) > self._end:
                break
            yield from self._batch(stop)

    def finish(self) -> Iterator[Waveform]:
        for each in self._followed.values():
            each.has_ended = True
        return self._flush()

    def _take(self, piece: Snapshots, update: Update) -> Iterator[Waveform]:
        if piece.index + piece.items <= self._end:
            return
        if piece.index > self._end or piece.stream != self._stream:
            yield from self._flush()
        if piece.stream != self._stream:
            self._begin(piece.stream, update.stream)
        first, samples = max(self._end, piece.index), as_snapshots(piece.samples, self._array)
        if not self._pieces:
            self._next = first
        self._pieces.append(_Piece(first, samples[first - piece.index :], piece))
        self._end = piece.index + piece.items

    def _begin(self, stream: Stream, tracked: Stream) -> None:
        array = self._array = stream.array
        array.check_no_combiner("a waveform")
        if array.conditioning != Conditioning() or stream.rate != tracked.rate:
            raise InputError(
                "the Beamformer needs the accumulator's snapshots; connect its input 'samples' "
                "after the Conditioner, or after the ChannelSelector if a channel is selected"
            )
        self._stream, self._extractor = stream, Extractor(array, stream.rate, stream.centre)

    def _follow(self, update: Update, stream: Stream) -> None:
        if update.flags:
            self._faults.append((update.stop, update.flags, update.dead_nodes))
        for track in update.tracks:
            if (each := self._followed.get(track.id)) is None:
                if track.state == "coasting":
                    continue
                each = self._followed[track.id] = _Followed(update.start, update.stop)
            each.stop = update.stop
            each.is_confirmed |= track.state != "tentative"
            each.trajectory.add(track, update.start, update.stop)
            if (band := update.stream.band_hz) is not None:
                self._follow_frequency(each, update._detection_of(track), update.stop, band, stream)
        present = {track.id for track in update.tracks}
        for number in self._followed.keys() - present:
            self._followed[number].has_ended = True

    def _follow_frequency(
        self, each: _Followed, detection: Detection | None, stop: int, band: Pair, stream: Stream
    ) -> None:
        if detection is None and each.passbands:
            return
        (low, high), measurement = band, detection and detection.measurement
        if measurement and measurement.selected:
            low, high = measurement.selected
        elif measurement and measurement.channel:
            least = 0 if stream.real else self.settings.least_bandwidth_hz
            first, last = measurement.channel
            widening = max(0.0, least - (last - first)) / 2
            low, high = max(low, first - widening), min(high, last + widening)
        each.add_passband(stop, (low - stream.centre, high - stream.centre))

    def _batch_lengths(self) -> tuple[int, int]:
        """A window, and the longest batch."""
        if self._update is None or self._stream is None:
            return 1, 1
        window = max(1, self._update.stop - self._update.start)
        most = min(
            self.settings.batch_seconds * self._stream.rate, _BATCH_BYTES / 8 / self._array.nodes
        )
        return window, window * max(1, int(most / window))

    def _batch_stop(self, limit: int, window: int) -> int:
        """One window, or more while the same tracks stay in nearly the same directions."""
        start, stop = self._next, limit
        for each in self._followed.values():
            for change in (each.start, each.stop) if each.has_ended else (each.start,):
                if start < change < stop:
                    stop = change
        if stop > start + window and (targets := self._targets(start, stop)):
            motion = self._extractor.motion(targets, start, stop)
            stop = start + int((stop - start) * _BATCH_BEAMWIDTHS / max(motion, _BATCH_BEAMWIDTHS))
        stop = start + window * max(1, (stop - start) // window)
        # A short last batch would estimate its nulls from too few snapshots.
        return stop if stop + window <= limit else limit

    def _targets(self, start: int, stop: int) -> list[_Followed]:
        """Those that are confirmed come first."""
        targets = [
            each for each in self._followed.values() if each.start < stop and each.stop > start
        ]
        return sorted(targets, key=lambda each: not each.is_confirmed)

    def _flush(self) -> Iterator[Waveform]:
        """Give all that is held, since the next snapshots will not continue it."""
        window, longest = self._batch_lengths()
        while self._pieces and self._next < self._end:
            is_last = self._end - self._next < longest + window
            yield from self._batch(
                self._batch_stop(self._end if is_last else self._next + longest, window)
            )
        self._pieces.clear()
        self._faults.clear()
        yield from self._close(until=self._end)

    def _batch(self, stop: int) -> Iterator[Waveform]:
        start, self._next = self._next, stop
        if targets := self._targets(start, stop):
            flags = sorted({flag for _, own, _ in self._faults for flag in own})
            for extracted in self._extracted(start, stop, targets):
                assert isinstance(extracted.target, _Followed)
                extracted.target.held.append(self._waveform(extracted, flags))
        for each in self._followed.values():
            each.forget_before(stop)
            while each.is_confirmed and each.held:
                each.latest = each.held.popleft()
                yield each.latest
        yield from self._close(until=stop)
        # A track that starts in the next batch may need a wider margin than the present ones.
        margin = max(self._extractor.margin(targets), self._batch_lengths()[0])
        while (
            self._pieces and self._pieces[0].first + len(self._pieces[0].samples) <= stop - margin
        ):
            self._pieces.popleft()
        while self._faults and self._faults[0][0] <= stop:
            self._faults.popleft()

    def _extracted(self, start: int, stop: int, targets: list[_Followed]) -> list[Extracted]:
        assert self._stream is not None
        self._debt = max(0.0, self._debt - _MOST_LOAD * (stop - start) / self._stream.rate)
        if self.is_live and self._debt > _MOST_DEBT_SECONDS:
            self.count("lost", stop - start)
            log.warning("the beamformer cannot keep up with the input, so waveforms have gaps")
            return []
        began, pieces = time.thread_time(), [piece[:2] for piece in self._pieces]
        masked = {node for _, _, dead in self._faults for node in dead}
        masked.update(*(piece.message.masked for piece in self._pieces))
        extracted = list(self._extractor.extract(pieces, start, stop, targets, sorted(masked)))
        self._debt += time.thread_time() - began
        return extracted

    def _waveform(self, extracted: Extracted, flags: list[str]) -> Waveform:
        target, samples, index, decimation, is_resolved = extracted
        first = index * decimation
        later = bisect_right(self._pieces, first, key=lambda piece: piece.first)
        clock = self._pieces[max(0, later - 1)].message
        stream, passband = clock.stream, target.passband
        width = passband[1] - passband[0] if passband else stream.bandwidth_hz or stream.rate
        return Waveform(
            track=target.trajectory.nearest(first)[2],
            samples=samples,
            index=index,
            time_ns=clock.time_of(first),
            rate=stream.rate / decimation,
            frequency_hz=stream.centre + (target.subband.offset if target.subband else 0),
            bandwidth_hz=width,
            flags=flags if is_resolved else [*flags, "unresolved"],
        )

    def _close(self, until: int) -> Iterator[Waveform]:
        """Forget the tracks that have ended, once all their snapshots have been used."""
        for number, each in list(self._followed.items()):
            if each.has_ended and (each.stop <= until or not self._pieces):
                del self._followed[number]
                if (latest := each.latest) is not None:
                    yield replace(
                        latest,
                        samples=np.empty(0, np.complex64),
                        index=latest.index + latest.items,
                        time_ns=latest.time_ns + round(1e9 * latest.items / latest.rate),
                        last=True,
                    )
