import logging
import re
from typing import Any

from capastream.blocks.messages import Update
from capastream.dsp.simulation.scene import Scene
from capastream.errors import InputError
from capastream.monitor._serving import Serving
from capastream.monitor.dashboard_state import DashboardState
from capastream.monitor.health import Health
from capastream.monitor.polled import PolledBearings
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.sockets import is_local

log = logging.getLogger(__name__)


class Dashboard(Serving):
    """A sink for updates that serves the page, `/metrics` and `/healthz`.

    It also serves what DF Aggregator and the KrakenSDR phone app poll. The sky map needs a
    scanner that gives its spectrum. A `History` and a `CaptureRecorder` in the same graph get a
    page of their own.

    Parameters
    ----------
    graph : Flowgraph
        The one that it is connected in, whose blocks it reports on.
    address : int or str
        PORT or "HOST:PORT"; loopback by default. After the start, `url` has the page's.
    title : str
    scene : Scene, optional
        The emulated scene, to show the truth too.
    token : str, optional
        Switches on the page's controls, for whoever knows it. It needs 16 characters or more.
    """

    accepts = Update
    stateful = True

    def __init__(
        self,
        graph: Flowgraph,
        address: int | str = 8080,
        *,
        title: str = "",
        scene: Scene | None = None,
        token: str | None = None,
    ) -> None:
        super().__init__(graph, address, title)
        if token is not None and not re.fullmatch(r"[!-~]{16,200}", token):
            raise InputError(
                "the controls' token must be 16 to 200 ASCII characters, with no space"
            )
        self._token = token
        self._dashboard_state, self._polled = DashboardState(graph, scene), PolledBearings()

    def start(self) -> None:
        from capastream.monitor.metrics import Metrics
        from capastream.monitor.station_site import StationSite
        from capastream.monitor.web import Site

        health = Health(self._graph)
        self._metrics = Metrics(self._graph, health, self._title)
        documents = {
            "/doa.xml": ("application/xml", self._polled.xml),
            "/DOA_value.html": ("text/plain", self._polled.rows),
        }
        station = StationSite(self._graph, self._token)
        self._metrics.registry.register(station.metrics)

        def view(after: int) -> dict[str, Any]:
            return self._dashboard_state.view(after) | station.view()

        site = Site("index.html", self._title, view, documents, routes=station.routes)
        self._serve(site, health, self._metrics)
        if self._token is not None and not is_local(self._host):
            log.warning("the controls' token crosses the network unencrypted; use a proxy with TLS")

    def work(self, message: Update) -> None:
        self._dashboard_state.post(message)
        self._polled.post(message)
        self._metrics.observe(message)
