"""A window or a hop, as a count of snapshots or as a time with its unit."""

from capastream.errors import InputError, check_whole
from capastream.quantities import UNIT_SECONDS, seconds_with_unit

Length = int | str


def seconds_in(name: str, length: Length) -> float | None:
    """None for a count."""
    if not isinstance(length, str):
        check_whole(**{name: length})
        return None
    if not (seconds := seconds_with_unit(length)):
        raise InputError(
            f"the {name} must be an integer number of snapshots, or a time such as 80ms or 5s, "
            f"not {length!r:.40}"
        )
    return seconds


def snapshots_in(name: str, length: Length, rate: float | None) -> int:
    if (seconds := seconds_in(name, length)) is None:
        return int(length)
    if rate is None:
        raise InputError(f"a {name} of {length} needs the input's rate; give it with `rate=`")
    if seconds * rate < 0.5:
        raise InputError(f"a {name} of {length} is under one snapshot, at {rate:g} a second")
    return round(seconds * rate)


def duration_text(seconds: float) -> str:
    """As it can be typed."""
    unit = "s" if seconds >= 1 else "ms" if seconds >= 1e-3 else "us"
    return f"{seconds / UNIT_SECONDS[unit]:.4g}{unit}"
