"""The messages that the blocks exchange. Each one describes its own stream."""

import math
import time
from collections import deque
from typing import Annotated, Any, Self

import msgspec
import numpy as np
from msgspec.structs import force_setattr, replace

from capastream.arrays.array import Array, check_array
from capastream.arrays.combiner import Recipe
from capastream.arrays.directions import in_circle, wrap_deg
from capastream.arrays.spec import ArraySpec, describe
from capastream.arrays.station import Position, Station
from capastream.blocks import resampling
from capastream.blocks.bearings import Compass
from capastream.blocks.clipped import Clipped
from capastream.dsp.common.results import Alias, Detection, Direction, Track, TrackEvent
from capastream.dsp.common.snapshots import DEFAULT_RATE, as_snapshots, is_real
from capastream.errors import InputError, check_numbers
from capastream.runtime.tags import Tag, by_index
from capastream.runtime.wire import Message
from capastream.textfile import convert

Index = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
_UNSTATED = msgspec.Raw(b"null")
_built: deque[tuple[msgspec.Raw, Array]] = deque(maxlen=8)


class Stream(msgspec.Struct, frozen=True):
    """What holds for every snapshot. Make one with `Stream.of(array, rate, full_scale)`.

    Attributes
    ----------
    array : Aperture or DiscreteArray
        Rebuilt from its `geometry`, which travels as JSON.
    rate : float
        Snapshots per second: the `stated_rate`, or else 10,000.
    full_scale : float or None
        The size of I or Q at which the converter clips.
    real : bool
        Whether the front end's samples are real, so that they hold the frequencies themselves.
        Blocks still pass them on as complex numbers.
    bandwidth_hz : float or None
        Of the channel, once one has been selected.
    band_hz : (low, high) or None
        The frequencies that a `BandFinder` covers, in its updates.
    """

    stated_rate: float | None = msgspec.field(default=None, name="rate")
    # Left as JSON text, which is cheap to pass on and to compare however many nodes it lists.
    geometry: msgspec.Raw = msgspec.field(default=_UNSTATED, name="array")
    full_scale: float | None = None
    real: bool = False
    bandwidth_hz: float | None = None
    band_hz: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not 1e-6 <= self.rate < math.inf:
            raise InputError(
                f"the rate must be a positive number of snapshots a second, not {self.rate}"
            )
        if self.full_scale is not None and not 0 < self.full_scale < 1e30:
            raise InputError(f"the full scale must be a positive number, not {self.full_scale}")

    @classmethod
    def of(
        cls,
        array: Array,
        rate: float | None = None,
        full_scale: float | None = None,
        *,
        real: bool = False,
    ) -> Self:
        check_array(array)
        check_numbers(rate=rate, full_scale=full_scale)
        geometry = msgspec.Raw(msgspec.json.encode(describe(array)))
        return cls(None if rate is None else float(rate), geometry, full_scale, real)

    @property
    def rate(self) -> float:
        return DEFAULT_RATE if self.stated_rate is None else self.stated_rate

    @property
    def has_array(self) -> bool:
        return self.geometry != _UNSTATED

    @property
    def array(self) -> Array:
        if not self.has_array:
            raise InputError("the stream does not describe its array; give one with `array=`")
        return _build(self.geometry)

    @property
    def centre(self) -> float:
        """The frequency that a constant in the samples stands for."""
        if self.real:
            return 0.0
        self.array.check_tuned()
        return self.array.frequency

    def span_ns(self, snapshots: int) -> int:
        """How long `snapshots` last, exactly, however large the count."""
        numerator, denominator = self.rate.as_integer_ratio()
        return (2 * int(snapshots) * denominator * 10**9 + numerator) // (2 * numerator)

    def shows_pause(self, late: float) -> bool:
        """Whether a time stamp this many seconds `late` is more than its rounding or jitter."""
        # Many recorders stamp times only to the second.
        return self.stated_rate is not None and late > max(1.0, 2 / self.stated_rate)


def _build(geometry: msgspec.Raw) -> Array:
    """A geometry can be megabytes long, and is quicker to compare than to hash."""
    for known, array in _built.copy():
        if known == geometry:
            return array
    array = convert(msgspec.json.decode(geometry), ArraySpec).build()
    _built.appendleft((geometry.copy(), array))
    return array


class Timed(Message, frozen=True, kw_only=True):
    arrived_ns: int = msgspec.field(default_factory=time.time_ns)
    """When its newest snapshot reached the source, by the computer's clock."""
    # A sender from before there were tags may use the shorter name for a field of its own.
    tags: list[Tag] = msgspec.field(default=[], name="stream_tags")

    def with_tag(self, key: str, value: Any = None, index: int | None = None) -> Self:
        """The same message with one more tag: by default at its first snapshot, or for a window,
        its last."""
        tag = Tag(self._newest_index if index is None else index, key, value)
        return replace(self, tags=sorted([*self.tags, tag], key=by_index))

    @property
    def _newest_index(self) -> int:
        """One that no earlier message has held."""
        start, stop = self._span or (0, 0)
        return max(start, stop - 1)

    def _marked(self, key: str, value: Any) -> Self | None:
        return self.with_tag(key, value) if self.items else None


class _Input(Timed, frozen=True, kw_only=True):
    stream: Stream = Stream()
    index: Index
    time_ns: Annotated[int, msgspec.Meta(ge=-(1 << 62), le=(1 << 63) - 1)] | None = None
    """The time of snapshot `index`. Left out, it is `index / rate`."""

    def time_of(self, index: int) -> int:
        if self.time_ns is None:
            return self.stream.span_ns(index)
        return self.time_ns + self.stream.span_ns(index - self.index)

    @property
    def _moment_ns(self) -> int:
        return self.time_of(self.index)

    @property
    def _newest_index(self) -> int:
        return self.index

    def follows_a_pause(self, previous: "_Input") -> bool:
        """Whether the clock shows a gap that the counter does not."""
        late = (self.time_of(self.index) - previous.time_of(self.index)) / 1e9
        return self.index > previous.index and self.stream.shows_pause(late)


class Snapshots(_Input, frozen=True, kw_only=True, tag="snapshots"):
    """A message with a stretch of samples.

    Parameters
    ----------
    samples : array, (snapshots, channels)
        Real ones mark the stream as `real`.
    index : int
        Of the first snapshot. A jump ahead is a gap, and a step back a restart.
    stream : Stream
    time_ns : int, optional
        The time of snapshot `index`, in nanoseconds. By default it is index / rate.
    flags : list of str
        Passed on to every window that holds these snapshots.
    masked : list of int
        Nodes that those windows leave out.
    clipping_channels : list of int
        With the flag "clipping": the columns of `samples` that the front end says have clipped.
    tags : list of Tag
    clipped, positions
        Internal. `with_samples`, `between` and `resampled` pass them on, with all the rest.
    """

    samples: np.ndarray
    flags: list[str] = []
    masked: list[int] = []
    clipped: Clipped | None = None
    positions: list[Position] = []
    """Of a station that moves: those heard during the message, and the one before."""
    clipping_channels: list[int] = []

    def __post_init__(self) -> None:
        if isinstance(self.samples, np.ndarray) and is_real(self.samples) and not self.stream.real:
            force_setattr(self, "stream", replace(self.stream, real=True))

    def with_samples(self, samples: np.ndarray) -> Self:
        """The same message, with its time, flags, masks and tags, round as many other snapshots."""
        if len(samples) == len(self.samples):
            return replace(self, samples=samples)
        first = self.index + resampling.first_row_of_slice(samples, self.samples)
        return replace(self.between(first, first + len(samples)), samples=samples)

    def between(self, start: int, stop: int) -> Self:
        """What it has of the snapshots from index `start` to before `stop`, without a copy."""
        return resampling.between(self, start, stop)

    def resampled(
        self,
        samples: np.ndarray | None = None,
        *,
        up: int = 1,
        down: int = 1,
        index: int | None = None,
    ) -> Self:
        """The message at `up / down` times the rate, with its index, time and tags to match.

        Output snapshot k has the time of input snapshot k × down / up.

        Parameters
        ----------
        samples : array, optional
            The output snapshots whose times lie within this message. By default, for a decimation,
            the input snapshots whose indices are multiples of `down`, unfiltered.
        up, down : int
        index : int, optional
            Of the first of `samples`, for a filter whose output comes later than its input.
        """
        return resampling.resampled(self, samples, up, down, index)

    def _part(self, start: int, stop: int) -> Self:
        return self.between(start, stop)

    @property
    def items(self) -> int:
        return len(self.samples)

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.stream.rate


def stored_samples(message: Snapshots) -> np.ndarray:
    """As a file or another program takes them: real, if the stream is."""
    if not message.stream.has_array:
        return message.samples
    samples = as_snapshots(message.samples, message.stream.array)
    if message.stream.real and np.nan_to_num(samples.imag).any():
        raise InputError(
            "real samples have been made complex; take them from before the Conditioner"
        )
    return samples.real if message.stream.real else samples


class Covariance(_Input, frozen=True, kw_only=True, tag="covariance"):
    """A message with one covariance matrix, as a correlator gives it.

    Parameters
    ----------
    matrix : complex array, (channels, channels)
        E[x xᴴ] of the plain field.
    snapshots : int
        How many it is the average of.
    index : int
        Of the first of them.
    stream : Stream
    time_ns : int, optional
        The time of snapshot `index`, in nanoseconds. By default it is index / rate.
    tags : list of Tag
    """

    snapshots: Index
    matrix: np.ndarray

    @property
    def _span(self) -> tuple[int, int]:
        return self.index, self.index + self.snapshots

    @property
    def seconds(self) -> float:
        return self.snapshots / self.stream.rate


class BandPower(msgspec.Struct, frozen=True):
    """A node's power spectrum, in equal bins from `low_hz` to `high_hz`."""

    low_hz: float
    high_hz: float
    levels_db: np.ndarray
    centre_hz: float = 0.0
    """What the offset of a selected channel counts from."""


class Update(Timed, frozen=True, kw_only=True, tag="update"):
    """A message with one window's results. `to_dict()` gives it as JSON has it.

    Attributes
    ----------
    start, stop : int
        The window, in snapshot indices; `stop` is exclusive.
    time, time_ns
        The time of `stop`, in seconds and in nanoseconds.
    stream : Stream
    station : Station or None
        Its name, place and heading at `time`, if any of them is known.
    flags : list of str
        What was wrong with the window's data.
    tags : list of Tag
        Each tag of the input comes once, with the first window that ends after it.
    dead_nodes, clipping_nodes : list of int
        The nodes that the flags "dead_channel" and "clipping" are about, where that is known.
    detections : list of Detection
    tracks, events
        From the tracker: a list of `Track`, and the births and deaths, each with `event` and `id`.
    eigenvalues_db, threshold_db
        The leading eigenvalues, and the threshold for a source, over the noise.
    spectrum : array or None
        In dB, on the grid of `spectrum_directions`, if the scanner was asked for it.
    band
        With the `spectrum` of a `BandFinder`: the power `levels_db`, from `low_hz` to `high_hz`.
    beams : list of (azimuth, elevation)
        Where a combiner's sum beams pointed in the window's last dwell, in degrees.
    positions, pattern
        Internal: a moving station's, which the tracker turns into `station` and bearings; and the
        recipe of that dwell.
    """

    stream: Stream
    time_ns: int
    start: int
    stop: int
    flags: list[str] = []
    detections: list[Detection] = []
    tracks: list[Track] = []
    events: list[TrackEvent] = []
    eigenvalues_db: list[float] = []
    threshold_db: float | None = None
    spectrum: np.ndarray | None = None
    band: BandPower | None = None
    station: Station | None = None
    positions: list[Position] = []
    dead_nodes: list[int] = []
    clipping_nodes: list[int] = []
    pattern: Recipe | None = None

    @property
    def beams(self) -> list[tuple[float, float]]:
        beams = self.pattern.beams if self.pattern else ()
        return [(azimuth, elevation) for azimuth, elevation, kind in beams if not kind]

    @property
    def time(self) -> float:
        return self.time_ns / 10**9

    @property
    def _compass(self) -> Compass:
        described = self.station is not None and self.stream.has_array
        return Compass(self.station, self.stream.array.sky if described else None)

    @property
    def _faulty_nodes(self) -> dict[str, list[int]]:
        """By the flag that is about them."""
        return {"dead_channel": self.dead_nodes, "clipping": self.clipping_nodes}

    def _detection_of(self, track: Track) -> Detection | None:
        """The one nearest to `track`, if that was seen in this window."""
        # A track has the frequency and the pilot of the detection that it took.
        signal = track.frequency_hz, track.pilot
        alike = [each for each in self.detections if (each.frequency_hz, each.pilot) == signal]
        if track.state == "coasting" or not alike:
            return None
        return min(alike, key=lambda each: _nearest_lobe_deg(track, each))

    def to_dict(self) -> dict[str, object]:
        """The update as `--json` prints it."""
        compass = self._compass
        faulty = {"dead_nodes": self.dead_nodes, "clipping_nodes": self.clipping_nodes}
        station = {"station": self.station.to_dict()} if self.station else {}
        tags = {"tags": msgspec.to_builtins(self.tags)} if self.tags else {}
        beams = [{"azimuth_deg": azimuth, "elevation_deg": up} for azimuth, up in self.beams]
        return ({"origin": self.origin} if self.origin else {}) | {
            "start": self.start,
            "stop": self.stop,
            "time": self.time,
            "time_ns": self.time_ns,
            **station,
            "flags": self.flags,
            **tags,
            **{key: nodes for key, nodes in faulty.items() if nodes},
            **({"beams": beams} if beams else {}),
            "detections": [_direction_dict(each, compass) for each in self.detections],
            "tracks": [_direction_dict(each, compass) for each in self.tracks],
            "events": msgspec.to_builtins(self.events),
        }


def _nearest_lobe_deg(track: Track, detection: Detection) -> float:
    azimuth, elevation = track.azimuth_deg or 0, track.elevation_deg or 0
    level = math.cos(math.radians(elevation))
    lobes: list[Detection | Alias] = [detection, *detection.aliases]
    return min(
        math.hypot(
            wrap_deg(azimuth - (lobe.azimuth_deg or 0)) * level,
            elevation - (lobe.elevation_deg or 0),
        )
        for lobe in lobes
    )


def _direction_dict(direction: Direction, compass: Compass) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(direction)
    for internal in ("measurement", "significant"):
        fields.pop(internal, None)
    if direction.frequency_hz is None:
        del fields["frequency_hz"], fields["bandwidth_hz"]
    if direction.pilot is None:
        del fields["pilot"]
    if direction.bearing_deg is not None:
        fields["bearing_std_deg"] = compass.bearing_std(direction)
    lobes: list[Direction | Alias] = [direction, *direction.aliases]
    for lobe, entry in zip(lobes, [fields, *fields["aliases"]], strict=True):
        if lobe.bearing_deg is None:
            del entry["bearing_deg"]
            continue
        entry["bearing_deg"] = in_circle(lobe.bearing_deg)
        if (mirror := compass.mirror_bearing(lobe)) is not None:
            entry["mirror_bearing_deg"] = mirror
    return fields
