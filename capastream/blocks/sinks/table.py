import math
from typing import TextIO

from capastream.blocks.messages import Update
from capastream.dsp.common.results import Detection, Direction, Track
from capastream.errors import check_numbers
from capastream.io.files import check_writable, write_text
from capastream.runtime.block import Block

_ROW = "{:>14}  {:>5}  {:<9}  {:>19}  {:>18}  {:>6}  {}"
_HEADING = _ROW.format(
    "time/s", "track", "state", "azimuth/deg", "elevation/deg", "SNR/dB", "flags"
)


def angle_text(angle: float | None, deviation: float | None) -> str:
    if angle is None:
        return "-"
    return f"{angle:.3f}" if deviation is None else f"{angle:.3f} +-{deviation:6.3f}"


def _snr_text(detection: Detection) -> str:
    return "-" if math.isnan(detection.snr_db) else f"{detection.snr_db:.1f}"


def snr_text(track: Track, detections: list[Detection]) -> str:
    """The SNR of the detection nearest to `track`, if it was seen in this window."""

    def distance(detection: Detection) -> float:
        turn = ((track.azimuth_deg or 0) - (detection.azimuth_deg or 0) + 180) % 360 - 180
        rise = (track.elevation_deg or 0) - (detection.elevation_deg or 0)
        return math.hypot(turn * math.cos(math.radians(track.elevation_deg or 0)), rise)

    if track.state == "coasting" or not detections:
        return "-"
    return _snr_text(min(detections, key=distance))


class TableSink(Block):
    """A sink that prints a row for each track, or for each detection where there are no tracks.

    Parameters
    ----------
    file : open text file, optional
        By default, standard output.
    every : float
        Updates less than this many seconds apart are left out, unless their flags change or they
        bring a birth or a death.
    """

    accepts = Update

    def __init__(self, file: TextIO | None = None, *, every: float = 0.0) -> None:
        check_numbers(every=every)
        check_writable(file)
        self._file, self._every = file, every
        self._shown: dict[str, Update] = {}

    def work(self, message: Update) -> None:
        shown = self._shown.get(message.origin)
        recent = shown is not None and 0 <= message.time_ns - shown.time_ns < self._every * 1e9 - 1
        if shown is not None and recent and not message.events and message.flags == shown.flags:
            return
        lines = [] if self._shown else [_HEADING]
        rows = [
            _row(track.id, track.state, track, snr_text(track, message.detections))
            for track in message.tracks
        ] or [_row("-", "detected", found, _snr_text(found)) for found in message.detections]
        rows += [(end.id, "ended", "-", "-", "-") for end in message.events if end.event == "death"]
        for row in rows or [("-", "nothing", "-", "-", "-")]:
            notes = f"{message.origin}  {','.join(message.flags)}".strip()
            lines.append(_ROW.format(f"{message.time:.3f}", *row, notes).rstrip())
        write_text(self._file, "\n".join(lines) + "\n")
        self._shown[message.origin] = message


def _row(
    name: object, state: str, direction: Direction, snr: str
) -> tuple[object, str, str, str, str]:
    azimuth = angle_text(direction.azimuth_deg, direction.azimuth_std_deg)
    if direction.bearing_deg is not None:
        snr = f"{snr:>6}  bearing {direction.bearing_deg:.2f}"
    return (
        name,
        state,
        azimuth,
        angle_text(direction.elevation_deg, direction.elevation_std_deg),
        snr,
    )
