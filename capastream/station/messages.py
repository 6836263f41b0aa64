"""The messages from a `History` to an `Alerter`, and from that to a `CaptureRecorder`."""

import msgspec

from capastream.blocks.messages import Stream
from capastream.dsp.common.results import Track
from capastream.runtime.wire import Message


class Sighting(msgspec.Struct, frozen=True, kw_only=True):
    """A track that has been detected since the last report. Times are Unix seconds."""

    track: Track
    emitter: int
    name: str | None
    is_ignored: bool
    first_time: float
    last_time: float
    snr_db: float | None
    frequency_hz: float
    mirror_bearing_deg: float | None
    flags: list[str]


class Fault(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    first_time: float
    seconds: float
    """For which it has been present, not counting short intervals without it."""
    nodes: list[int]


class Report(Message, frozen=True, kw_only=True):
    """Covers the snapshots from `start` to before `stop`. The next report starts there."""

    stream: Stream
    start: int
    stop: int
    time: float
    flags: list[str] = []
    """"restart" if the indices begin again, and "stalled" while no snapshots come."""


class Sightings(Report, frozen=True, kw_only=True, tag="sightings"):
    is_host_time: bool
    station: str | None
    sightings: list[Sighting]
    faults: list[Fault]


class Alert(msgspec.Struct, frozen=True, kw_only=True):
    id: int
    rule: str
    text: str
    sighting: Sighting | None
    capture: tuple[float, float] | None


class Alerts(Report, frozen=True, kw_only=True, tag="alerts"):
    """A message with the alerts of a quarter of a second or of a hop, which are usually none.

    Attributes
    ----------
    alerts : list
        Each has its `id`, the name of its `rule` and its `text`. `sighting` is None for a fault,
        and otherwise has the `track` and its `emitter`. `capture` is the seconds to record before
        and after it, or None.
    time : float
        Unix seconds, at `stop`.
    start, stop : int
        The snapshots that it covers. The next message starts where this one stops.
    stream : Stream
        Only its rate is given.
    flags : list of str
        "restart" if the indices begin again, and "stalled" while no snapshots come.
    """

    alerts: list[Alert]
