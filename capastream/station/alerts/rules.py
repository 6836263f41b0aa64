"""What raises an alert."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec.structs import force_setattr

from capastream.dsp.common.results import Track
from capastream.errors import InputError
from capastream.quantities import seconds_of
from capastream.station.database.queries import check_name
from capastream.station.messages import Fault, Sighting
from capastream.station.sectors import Sector

HEALTH = {
    "stalled": "no data is arriving",
    "misfit": "the array's model does not fit the data, so directions may be wrong",
    "dead_channel": "a node is dead",
    "clipping": "a node is clipping",
    "disk_full": "a disk is full",
}
# A window's flag can come and go, so by default it must add up to this many seconds.
_LASTING_SECONDS = {"misfit": 5.0, "dead_channel": 5.0, "clipping": 5.0}
_SIGNAL_CONDITIONS = "bearing", "azimuth", "elevation", "frequency", "min_snr"
Pair = tuple[float, float]


class AlertRule(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One rule of an `Alerter`. A signal raises it by meeting all the conditions that are given.

    Times are seconds, or text such as "5min".

    Parameters
    ----------
    name : str
    bearing, azimuth : (from, to), optional
        A sector in degrees, in the direction of rising angles. An alias or a mirror image counts.
    elevation, frequency : (low, high), optional
        In degrees, and in Hz.
    min_snr : float, optional
        In dB.
    unknown : bool
        Only emitters that have no name. Those that are ignored raise no rule.
    duration : time, optional
        How long the track or the fault must have lasted. For "misfit", "dead_channel" and
        "clipping" it is 5 s by default.
    health : str or list of str
        Faults, in place of signals: those three, "stalled" or "disk_full".
    quiet : time
        The same emitter or fault raises it again only after so long without meeting it.
    notify : str or list of str
        Apprise URLs.
    capture : dict, optional
        The times to record "before" and "after" the alert.
    """

    name: str
    bearing: Pair | None = None
    azimuth: Pair | None = None
    elevation: Pair | None = None
    frequency: Pair | None = None
    min_snr: float | None = None
    unknown: bool = False
    duration: float | str | None = None
    health: str | tuple[str, ...] = ()
    quiet: float | str = 60.0
    notify: str | tuple[str, ...] = ()
    capture: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_name("`name`", self.name)
        for key in ("bearing", "azimuth", "elevation", "frequency"):
            if (given := getattr(self, key)) is not None:
                force_setattr(self, key, _checked_pair(key, given))
        for key in ("health", "notify"):
            given = getattr(self, key)
            force_setattr(
                self, key, tuple(dict.fromkeys([given] if isinstance(given, str) else given))
            )
        for key in ("duration", "quiet"):
            if (given := getattr(self, key)) is not None:
                force_setattr(self, key, seconds_of(f"`{key}`", given))
        if self.min_snr is not None and not math.isfinite(self.min_snr):
            raise InputError("`min_snr` must be a finite number of dB")
        if unknown := [each for each in self.health if each not in HEALTH]:
            raise InputError(f"`health` cannot be {unknown[0]!r:.40}; use {', '.join(HEALTH)}")
        has_conditions = any(getattr(self, key) is not None for key in _SIGNAL_CONDITIONS)
        if self.health and (has_conditions or self.unknown):
            raise InputError("`health` needs a rule of its own, with no conditions on signals")
        if self.capture is not None:
            before, after = capture_seconds(self.capture)
            force_setattr(self, "capture", {"before": before, "after": after})

    def __repr__(self) -> str:
        return f"AlertRule(name={self.name!r})"  # The URLs hold credentials.

    def _described(self) -> dict[str, Any]:
        """For the history, with the number of its URLs in their place."""
        fields = msgspec.structs.asdict(self) | {"notify": len(self.notify)}
        return {
            key: value
            for key, value in fields.items()
            if value not in (None, ()) and value is not False
        }

    def _is_met_by(self, sighting: Sighting, earlier: Track | None) -> bool:
        """`earlier` is its state in the last report, since it may have crossed a narrow sector."""
        track, lasted = sighting.track, sighting.last_time - sighting.first_time
        if self.health or sighting.is_ignored or (self.unknown and sighting.name is not None):
            return False
        if lasted < float(self.duration or 0):
            return False
        if self.min_snr is not None and (sighting.snr_db is None or sighting.snr_db < self.min_snr):
            return False
        return (
            _is_within(sighting.frequency_hz, self.frequency)
            and _is_within(track.elevation_deg, self.elevation)
            and _is_in_sector(self.azimuth, "azimuth_deg", track, earlier)
            and _is_in_sector(
                self.bearing, "bearing_deg", track, earlier, sighting.mirror_bearing_deg
            )
        )

    def _is_met_by_fault(self, fault: Fault) -> bool:
        least = _LASTING_SECONDS.get(fault.name, 0) if self.duration is None else self.duration
        return fault.name in self.health and fault.seconds >= float(least)


def capture_seconds(given: object) -> Pair:
    """Before and after."""
    if not isinstance(given, dict) or given.keys() - {"before", "after"}:
        raise InputError(
            '`capture` has the keys before and after, as in {before = "1s", after = "2s"}'
        )
    before, after = (
        seconds_of(f"`capture`'s {key}", given.get(key, 0)) for key in ("before", "after")
    )
    if not before + after > 0:
        raise InputError('`capture` needs a time before or after, such as {after = "2s"}')
    return before, after


def check_distinct(rules: Sequence[AlertRule]) -> None:
    if not all(isinstance(rule, AlertRule) for rule in rules):
        raise InputError("each rule must be an AlertRule")
    names = [rule.name for rule in rules]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two alerts have the `name` {repeated[0]!r}; give each its own")


def _checked_pair(key: str, given: Any) -> Pair:
    try:
        first, second = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"`{key}` is two numbers, such as [40, 60]") from None
    if key in ("bearing", "azimuth"):
        Sector.of(f"`{key}`", first, second)
    elif not first <= second or (key == "elevation" and not -90 <= first <= second <= 90):
        unit = "degrees from -90 to 90" if key == "elevation" else "Hz"
        raise InputError(f"`{key}` is a lowest and then a highest, in {unit}")
    return first, second


def _is_within(value: float | None, limits: Pair | None) -> bool:
    return limits is None or (value is not None and limits[0] <= value <= limits[1])


def _is_in_sector(
    limits: Pair | None,
    field: str,
    track: Track,
    earlier: Track | None,
    mirror: float | None = None,
) -> bool:
    if limits is None:
        return True
    if (angle := getattr(track, field)) is None:
        return False
    sector, before = Sector.of(field, *limits), getattr(earlier, field, None)
    others = [mirror, *(getattr(alias, field) for alias in track.aliases)]
    swept = Sector.swept(angle if before is None else before, angle)
    return sector.overlaps(swept) or any(each is not None and sector.holds(each) for each in others)
