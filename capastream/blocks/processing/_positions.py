"""Carries a moving station's positions from its snapshots to their windows and updates."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from capastream.arrays.station import Position, Station
from capastream.blocks.messages import Update
from capastream.dsp.common.flags import merged
from capastream.dsp.common.results import Alias, Detection, Track
from capastream.dsp.location.trajectory import Trajectory, turn_between
from capastream.dsp.tracking.turning import Turn
from capastream.errors import InputError

Aimed = TypeVar("Aimed", Alias, Detection, Track)


class PositionRelay:
    """Gives each window the positions heard before its end, back to the last one passed on."""

    def __init__(self) -> None:
        self._positions: list[Position] = []

    def note(self, positions: list[Position]) -> None:
        for position in positions:
            if position not in self._positions:
                earlier = [each for each in self._positions if each.heard_ns <= position.heard_ns]
                self._positions = [*earlier, position]

    def until(self, time_ns: int) -> list[Position]:
        heard = [each for each in self._positions if each.heard_ns < time_ns]
        del self._positions[: max(0, len(heard) - 1)]
        return heard


class Placed(NamedTuple):
    update: Update
    turn: Turn | None


class Placer:
    """Gives updates their station and bearings. Each waits for the position that follows it."""

    def __init__(self) -> None:
        self._trajectory, self._waiting = Trajectory(), deque[Update]()
        self._heading: float | None = None

    def push(self, update: Update) -> Iterator[Placed]:
        if not update.positions or (self._waiting and update.time_ns < self._waiting[-1].time_ns):
            yield from self.flush()
        if not update.positions:
            if "reconfigured" in update.flags:  # A corrected heading is no turn of the array.
                self._heading = None
            yield Placed(update, self._turn(update.stream.array.heading_deg))
            return
        self._trajectory.add(update.positions)
        self._waiting.append(update)
        while self._waiting and not self._trajectory.awaits(
            self._waiting[0].time_ns, update.time_ns
        ):
            yield self._placed(self._waiting.popleft())

    def flush(self) -> Iterator[Placed]:
        while self._waiting:
            yield self._placed(self._waiting.popleft())

    def _turn(self, heading: float | None) -> Turn | None:
        before, self._heading = self._heading, heading
        if before is None or heading is None or before == heading:
            return None
        return Turn(turn_between(before, heading))

    def _placed(self, update: Update) -> Placed:
        window = update.stream.span_ns(update.stop - update.start)
        (first, _), (middle, _), (last, stale) = (
            self._trajectory.at(update.time_ns - ago) for ago in (window, window // 2, 0)
        )
        self._trajectory.forget(update.time_ns - window)
        heading, centre, start = (each.heading_deg for each in (last, middle, first))
        if heading is None or centre is None or start is None:
            heading = centre = None
        noise = None if heading is None else middle.heading_noise_deg
        turn = self._turn(centre) or Turn(0.0)
        if heading is not None and centre is not None and start is not None:
            within = turn_between(centre, start), turn_between(centre, heading)
            turn = Turn(turn.since_last, *within, noise or 0.0)
        station = replace(
            update.station or Station(),
            latitude_deg=last.latitude_deg,
            longitude_deg=last.longitude_deg,
            altitude_m=last.altitude_m,
            heading_deg=heading,
            heading_noise_deg=noise,
        )
        doubts = {
            "stale_position": stale,
            "no_heading": heading is None,
            "held_heading": heading is not None and last.held,
        }
        detections = [
            with_bearing(each, None if centre is None else centre + turn.to(_epoch(each)))
            for each in update.detections
        ]
        flags = merged(update.flags, filter(doubts.get, doubts))
        placed = replace(update, station=station, flags=flags, detections=detections, positions=[])
        return Placed(placed, turn)


def _epoch(detection: Detection) -> float:
    return detection.measurement.epoch if detection.measurement else 0.0


def with_bearing(direction: Aimed, heading: float | None) -> Aimed:
    azimuth = direction.azimuth_deg
    bearing = None if heading is None or azimuth is None else (heading - azimuth) % 360
    if isinstance(direction, Alias):
        return replace(direction, bearing_deg=bearing)
    aliases = [with_bearing(alias, heading) for alias in direction.aliases]
    return replace(direction, bearing_deg=bearing, aliases=aliases)


def placed_once(update: Update) -> Update:
    """For one window of a whole recording, whose station must have faced one way."""
    headings = [each.heading_deg for each in update.positions if each.heading_deg is not None]
    if any(abs(turn_between(headings[0], heading)) > 2 for heading in headings):
        raise InputError("the station turns part way; use `track`")
    placer = Placer()
    return [*placer.push(update), *placer.flush()][0].update
