import logging
import re
import time
from collections import deque
from typing import Any

from capastream.blocks.fixes import Fixes
from capastream.blocks.sinks._fix_history import FixHistory
from capastream.blocks.sinks._fix_table import remarks
from capastream.blocks.sinks.map import FORMATS
from capastream.dsp.location.geodesy import Place, along, path
from capastream.errors import InputError
from capastream.monitor._serving import Serving
from capastream.monitor.health import Health
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.switch import POLL_SECONDS

log = logging.getLogger(__name__)

_TRAIL_POINTS, _TRAIL_STEP_METRES = 600, 15.0
_RAY_POINTS, _SHORTEST_RAY_METRES = 12, 10_000.0


class PlanView(Serving):
    """A sink for `Fixes` that serves a plan of them, with `/metrics` and `/healthz`.

    It also serves `/fixes.geojson` and `/fixes.kml`. It needs no network, unless it is given tiles.

    Parameters
    ----------
    graph, address, title
        As for `Dashboard`.
    tiles : str, optional
        The address of map tiles, with {z}, {x} and {y} in it. The browser asks for them, which
        tells their server where you are looking.
    stay : bool
        Whether to go on serving when the input has ended, until the graph is stopped.
    """

    accepts = Fixes

    def __init__(
        self,
        graph: Flowgraph,
        address: int | str = 8080,
        *,
        title: str = "",
        tiles: str | None = None,
        stay: bool = False,
    ) -> None:
        super().__init__(graph, address, title)
        self._tiles, self._tile_origin = tiles, None if tiles is None else _origin(tiles)
        self._stay, self._ended = stay, False
        self._latest: Fixes | None = None
        self._history = FixHistory()
        self._trails: dict[int | str, deque[Place]] = {}

    def start(self) -> None:
        from capastream.monitor.metrics import FixMetrics
        from capastream.monitor.web import Site

        health = Health(self._graph)
        self._metrics = FixMetrics(self._graph, health, self._title)
        documents = {
            "/fixes.geojson": ("application/geo+json", lambda: self._map("geojson")),
            "/fixes.kml": ("application/vnd.google-earth.kml+xml", lambda: self._map("kml")),
        }
        site = Site("locate.html", self._title, self._view, documents, self._tile_origin)
        self._serve(site, health, self._metrics)

    def work(self, message: Fixes) -> None:
        things: list[tuple[int | str, Any]] = [(each.name, each) for each in message.stations]
        things += [(fix.id, fix) for fix in message.fixes if fix.id and fix.speed_m_s]
        trails = {key: self._trails.get(key, deque(maxlen=_TRAIL_POINTS)) for key, _ in things}
        for key, thing in things:
            place, trail = Place(thing.latitude_deg, thing.longitude_deg), trails[key]
            if not trail or path(trail[-1], place).metres > _TRAIL_STEP_METRES:
                trail.append(place)
        self._latest, self._trails = message, trails
        self._history.add(message)
        self._metrics.observe(message)

    def finish(self) -> None:
        self._ended = True
        if self._stay and not self.stopping:
            log.info("the input has ended; the page stays up until Ctrl-C")
        while self._stay and self._switch is not None and not self.stopping:
            time.sleep(POLL_SECONDS)

    def _map(self, kind: str) -> bytes:
        return FORMATS[kind](self._history.picture(self._latest).features() if self._latest else [])

    def _view(self, _after: int) -> dict[str, Any]:
        if (latest := self._latest) is None:
            return {"latest": None}
        return {
            "latest": latest.to_dict(),
            "remarks": list(map(remarks, latest.fixes + latest.ambiguous)),
            "rays": _rays(latest),
            "trails": [
                (key if isinstance(key, int) else None, list(trail.copy()))
                for key, trail in self._trails.items()
            ],
            "tiles": self._tiles,
            "ended": self._ended,
        }


def _origin(tiles: str) -> str:
    match = re.fullmatch(r"(https?://[\w.-]+(?::\d+)?)/\S*", tiles, re.ASCII)
    if not match or not all(f"{{{axis}}}" in tiles for axis in "zxy"):
        raise InputError(
            f"{tiles!r} is no address of tiles; write http://HOST/{{z}}/{{x}}/{{y}}.png"
        )
    return match[1]


def _rays(message: Fixes) -> list[list[Place]]:
    """Each bearing as points on its great circle, which is a curve on the plan."""
    things: list[Any] = [*message.stations, *message.fixes]
    places, rays = [Place(each.latitude_deg, each.longitude_deg) for each in things], []
    for station, start in zip(message.stations, places, strict=False):
        reach = max(_SHORTEST_RAY_METRES, *(3 * path(start, place).metres for place in places))
        steps = [min(reach, 1e7) * step / _RAY_POINTS for step in range(_RAY_POINTS + 1)]
        rays += [
            [along(start, bearing, step) for step in steps] for bearing in station.bearings_deg
        ]
    return rays
