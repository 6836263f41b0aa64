import math
from typing import Any, TextIO

from capastream.blocks.fixes import Fixes
from capastream.blocks.messages import Update
from capastream.blocks.sinks import _fix_table
from capastream.dsp.common.results import Alias, Detection, Direction, Track
from capastream.errors import check_numbers
from capastream.io.files import check_writable, write_text
from capastream.runtime.block import Block

_ROW = "{:>14}  {:>5}  {:<9}  {:>19}  {:>18}  {:>6}  {:>4}  {}"
_HEADING = _ROW.format(
    "time/s", "track", "state", "azimuth/deg", "elevation/deg", "SNR/dB", "fit", "flags"
)
_ALIASES_SHOWN = 3


def angle_text(angle: float | None, deviation: float | None) -> str:
    if angle is None:
        return "-"
    return f"{angle:.3f}" if deviation is None else f"{angle:.3f} +-{deviation:6.3f}"


def frequency_text(direction: Direction) -> str:
    """To a tenth of its bandwidth or better."""
    if (frequency := direction.frequency_hz) is None:
        return "-"
    unit, name = (
        (1e6, "MHz") if frequency >= 1e6 else (1e3, "kHz") if frequency >= 1e4 else (1, "Hz")
    )
    fineness = (direction.bandwidth_hz or frequency / 1e4 or 1) / unit
    return f"{frequency / unit:.{max(0, 1 - math.floor(math.log10(fineness)))}f} {name}"


def quality_texts(detection: Detection | None) -> tuple[str, str]:
    """Its SNR and its fit."""
    if detection is None:
        return "-", "-"
    snr = "-" if math.isnan(detection.snr_db) else f"{detection.snr_db:.1f}"
    return snr, "-" if detection.fit is None else f"{detection.fit:.2f}"


def remarks(direction: Direction, detection: Detection | None) -> list[str]:
    """Its range, spread and aliases, where it has any."""
    texts = []
    if direction.range_m is not None:
        texts.append(f"range {direction.range_m:.4g} +- {direction.range_std_m or 0:.2g} m")
    if detection is not None and detection.spread_deg is not None:
        texts.append(f"spread {detection.spread_deg:.2g}")
    for alias in direction.aliases[:_ALIASES_SHOWN]:
        angles = (angle for angle in (alias.azimuth_deg, alias.elevation_deg) if angle is not None)
        texts.append("or " + ",".join(f"{angle:.1f}" for angle in angles))
    if (more := len(direction.aliases) - _ALIASES_SHOWN) > 0:
        texts.append(f"or {more} more")
    return texts


def detection_of(track: Track, detections: list[Detection]) -> Detection | None:
    """The one nearest to `track`, if that was seen in this window."""

    def distance(detection: Detection) -> float:
        return min([separation(detection), *map(separation, detection.aliases)])

    def separation(other: Direction | Alias) -> float:
        turn = ((track.azimuth_deg or 0) - (other.azimuth_deg or 0) + 180) % 360 - 180
        rise = (track.elevation_deg or 0) - (other.elevation_deg or 0)
        return math.hypot(turn * math.cos(math.radians(track.elevation_deg or 0)), rise)

    # A track has the frequency of the detection that it took.
    alike = [each for each in detections if each.frequency_hz == track.frequency_hz]
    return None if track.state == "coasting" else min(alike, key=distance, default=None)


class TableSink(Block):
    """A sink that prints a row for each track, or for each detection where there are no tracks.

    After a `Locator`, it prints a row for each fix.

    Parameters
    ----------
    file : open text file, optional
        By default, standard output.
    every : float
        Updates less than this many seconds apart are left out, unless their flags change or they
        bring a birth or a death.
    """

    accepts = (Update, Fixes)

    def __init__(self, file: TextIO | None = None, *, every: float = 0.0) -> None:
        check_numbers(every=every)
        check_writable(file)
        self._file, self._every = file, every
        self._shown: dict[str, Update] = {}
        self._headed = False

    def work(self, message: Update | Fixes) -> None:
        if isinstance(message, Fixes):
            if message.interim:
                return
            lines, self._headed = [_fix_table.HEADING] * (not self._headed), True
            write_text(self._file, "\n".join(lines + _fix_table.rows(message)) + "\n")
            return
        shown = self._shown.get(message.origin)
        recent = shown is not None and 0 <= message.time_ns - shown.time_ns < self._every * 1e9 - 1
        if shown is not None and recent and not message.events and message.flags == shown.flags:
            return
        lines = [] if self._shown else [_HEADING]
        rows = [
            _row(track.id, track.state, track, detection_of(track, message.detections))
            for track in message.tracks
        ] or [_row("-", "detected", found, found) for found in message.detections]
        rows += [(end.id, "ended", *"----", []) for end in message.events if end.event == "death"]
        for *cells, notes in rows or [("-", "nothing", *"----", [])]:
            last = "  ".join(filter(None, [*notes, message.origin, ",".join(message.flags)]))
            lines.append(_ROW.format(f"{message.time:.3f}", *cells, last).rstrip())
        write_text(self._file, "\n".join(lines) + "\n")
        self._shown[message.origin] = message


def _row(
    name: object, state: str, direction: Direction, detection: Detection | None
) -> tuple[Any, ...]:
    bearing = [] if direction.bearing_deg is None else [f"bearing {direction.bearing_deg:.2f}"]
    frequency = [] if direction.frequency_hz is None else [frequency_text(direction)]
    return (
        name,
        state,
        angle_text(direction.azimuth_deg, direction.azimuth_std_deg),
        angle_text(direction.elevation_deg, direction.elevation_std_deg),
        *quality_texts(detection),
        frequency + bearing + remarks(direction, detection),
    )
