import math
from typing import Any, TextIO

from capastream.arrays.directions import clockwise_text, signed_text
from capastream.blocks.bearings import Compass
from capastream.blocks.fixes import Fixes
from capastream.blocks.messages import Update
from capastream.blocks.sinks import _fix_table
from capastream.dsp.common.results import Alias, Detection, Direction
from capastream.errors import check_numbers
from capastream.io.files import check_writable, write_text
from capastream.printable import printable
from capastream.runtime.block import Block

_ROW = "{:>14}  {:>5}  {:<9}  {:>19}  {:>18}  {:>6}  {:>4}  {}"
_HEADING = _ROW.format(
    "time/s", "track", "state", "azimuth/deg", "elevation/deg", "SNR/dB", "fit", "flags"
)
_ALIASES_SHOWN, _NODES_SHOWN = 3, 8


def angle_text(angle: float | None, deviation: float | None) -> str:
    """An azimuth or an elevation, with its error bar."""
    return "-" if angle is None else signed_text(angle, 3) + _error_bar(deviation)


def bearing_text(direction: Direction, compass: Compass) -> str:
    """With its error bar, and its mirror image if it has one."""
    if direction.bearing_deg is None:
        return "-"
    text = clockwise_text(direction.bearing_deg, 2) + _error_bar(compass.bearing_std(direction))
    mirror = compass.mirror_bearing(direction)
    return text if mirror is None else f"{text} or {clockwise_text(mirror, 2)} (mirror)"


def _error_bar(deviation: float | None) -> str:
    return "" if deviation is None else f" +-{deviation:6.3f}"


def nodes_text(nodes: list[int]) -> str:
    """Such as "node 2" or "nodes 2, 5"."""
    more = len(nodes) - _NODES_SHOWN
    listed = ", ".join(map(str, nodes[:_NODES_SHOWN])) + (f" and {more} more" if more > 0 else "")
    return f"node {listed}" if len(nodes) == 1 else f"nodes {listed}"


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


def remarks(direction: Direction, detection: Detection | None, compass: Compass) -> list[str]:
    """Its pilot, range, spread and aliases, where it has any."""
    texts = [] if direction.pilot is None else [f"pilot {direction.pilot}"]
    if direction.range_m is not None:
        texts.append(f"range {direction.range_m:.4g} +- {direction.range_std_m or 0:.2g} m")
    if detection is not None and detection.spread_deg is not None:
        texts.append(f"spread {detection.spread_deg:.2g}")
    texts += [f"or {_alias_text(alias, compass)}" for alias in direction.aliases[:_ALIASES_SHOWN]]
    if (more := len(direction.aliases) - _ALIASES_SHOWN) > 0:
        texts.append(f"or {more} more")
    return texts


def _alias_text(alias: Alias, compass: Compass) -> str:
    if alias.bearing_deg is None:
        angles = (angle for angle in (alias.azimuth_deg, alias.elevation_deg) if angle is not None)
        return ",".join(signed_text(angle, 1) for angle in angles)
    text = f"bearing {clockwise_text(alias.bearing_deg, 1)}"
    if alias.elevation_deg is not None and not (compass.sky and compass.sky.fixed_elevation):
        text += f" at elevation {signed_text(alias.elevation_deg, 1)}"
    mirror = compass.mirror_bearing(alias)
    return text if mirror is None else f"{text} or {clockwise_text(mirror, 1)} (mirror)"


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
        faults = _faults(message)
        if shown is not None and recent and not message.events and faults == _faults(shown):
            return
        lines, compass = [] if self._shown else [_HEADING], message._compass
        rows = [
            _row(track.id, track.state, track, message._detection_of(track), compass)
            for track in message.tracks
        ] or [_row("-", "detected", found, found, compass) for found in message.detections]
        rows += [(end.id, "ended", *"----", []) for end in message.events if end.event == "death"]
        for *cells, notes in rows or [("-", "nothing", *"----", [])]:
            last = "  ".join(filter(None, [*notes, message.origin, *faults]))
            lines.append(_ROW.format(f"{message.time:.3f}", *cells, printable(last)).rstrip())
        write_text(self._file, "\n".join(lines) + "\n")
        self._shown[message.origin] = message


def _faults(update: Update) -> list[str]:
    """Its flags, and then the nodes that they are about."""
    named = {"dead": update.dead_nodes, "clipping": update.clipping_nodes}
    nodes = [f"({nodes_text(nodes)} {fault})" for fault, nodes in named.items() if nodes]
    return [",".join(update.flags), *nodes]


def _row(
    name: object, state: str, direction: Direction, detection: Detection | None, compass: Compass
) -> tuple[Any, ...]:
    bearing = (
        [] if direction.bearing_deg is None else [f"bearing {bearing_text(direction, compass)}"]
    )
    frequency = [] if direction.frequency_hz is None else [frequency_text(direction)]
    return (
        name,
        state,
        angle_text(direction.azimuth_deg, direction.azimuth_std_deg),
        angle_text(direction.elevation_deg, direction.elevation_std_deg),
        *quality_texts(detection),
        frequency + bearing + remarks(direction, detection, compass),
    )
