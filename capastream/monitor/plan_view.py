import logging
import re
import threading
import time
from typing import Any

import msgspec

from capastream.blocks.fixes import EXPLANATIONS, Fixes
from capastream.blocks.sinks._fix_history import FixHistory, Picture
from capastream.blocks.sinks._fix_table import remarks
from capastream.blocks.sinks.map import FORMATS
from capastream.dsp.location.geodesy import Place, along, path
from capastream.errors import InputError
from capastream.monitor._serving import Serving
from capastream.monitor.health import Health
from capastream.monitor.timeline import Timeline
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.switch import POLL_SECONDS

log = logging.getLogger(__name__)

_RAY_POINTS, _SHORTEST_RAY_METRES = 12, 10_000.0


class PlanView(Serving):
    """A sink for `Fixes` that serves a plan of them, with `/metrics` and `/healthz`.

    The plan keeps the routes and the fixes that have ended, and has a slider for earlier moments.
    `/fixes.geojson` and `/fixes.kml` are what a `MapSink` writes. It needs no network, unless it is
    given tiles.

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
        self._stay = stay
        self._history, self._timeline = FixHistory(), Timeline()

    def start(self) -> None:
        from capastream.monitor.metrics import FixMetrics
        from capastream.monitor.web import Site

        self._lock = threading.Lock()
        health = Health(self._graph)
        self._metrics = FixMetrics(self._graph, health, self._title)
        documents = {
            "/fixes.geojson": ("application/geo+json", lambda: self._map("geojson")),
            "/fixes.kml": ("application/vnd.google-earth.kml+xml", lambda: self._map("kml")),
        }
        numbered = {"/moment": self._moment}
        site = Site("locate.html", self._title, self._view, documents, self._tile_origin, numbered)
        self._serve(site, health, self._metrics)

    def work(self, message: Fixes) -> None:
        with self._lock:
            self._history.add(message)
            self._timeline.add(self._history.count, message)
        self._metrics.observe(message, self._history.ended_count)

    def finish(self) -> None:
        self._ended = True
        if self._stay and not self.stopping:
            log.info("the input has ended; the page stays up until Ctrl-C")
        while self._stay and self.in_graph and not self.stopping:
            time.sleep(POLL_SECONDS)

    def _map(self, kind: str) -> bytes:
        with self._lock:
            latest = self._history.latest
            picture = latest and self._history.picture(latest)
        return FORMATS[kind](picture.features() if picture else [])

    def _view(self, after: int) -> dict[str, Any]:
        """The present, without what a page has had since the message numbered `after`."""
        history = self._history
        with self._lock:
            state = {
                "tiles": self._tiles,
                "number": history.count,
                "moments": len(self._timeline),
                "forgotten": history.forgotten,
            }
            if history.latest is None:
                return state | {"latest": None}
            if after == history.count:
                return state
            picture = history.picture(history.latest)
            page_has_past = after > 0 and after >= history.ended_changed
        return state | _present(picture) | ({} if page_has_past else _past(picture))

    def _moment(self, index: int) -> dict[str, Any]:
        """The run as it stood at one position of the slider."""
        with self._lock:
            if not self._timeline:
                return {"latest": None}
            number, message = self._timeline.at(index)
            picture = self._history.picture(message, number)
        return _present(picture) | _past(picture)


def _present(picture: Picture) -> dict[str, Any]:
    message = picture.message
    trails = [(fix.id, picture.trails[fix.id]) for fix in message.fixes if fix.id in picture.trails]
    paths = [*((None, places) for places in picture.routes.values()), *trails]
    return {
        "latest": message.to_dict(),
        "remarks": list(map(remarks, message.fixes + message.ambiguous)),
        "explanations": {each.reason: EXPLANATIONS[each.reason] for each in message.left_out},
        "rays": _rays(message),
        "trails": [(fix_id, _rounded(places)) for fix_id, places in paths],
    }


def _past(picture: Picture) -> dict[str, Any]:
    ended = [
        msgspec.to_builtins(fix)
        | {"remarks": remarks(fix), "trail": _rounded(picture.trails.get(fix.id or 0, []))}
        for fix in picture.ended
    ]
    return {"ended_fixes": ended}


def _rounded(places: list[Place]) -> list[tuple[float, float]]:
    """To a tenth of a metre, which halves what a phone has to fetch."""
    return [(round(latitude, 6), round(longitude, 6)) for latitude, longitude in places]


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
