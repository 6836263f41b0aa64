import logging
import re
from typing import TYPE_CHECKING

from capastream.blocks.messages import Update
from capastream.dsp.simulation.scene import Scene
from capastream.errors import InputError
from capastream.monitor.dashboard_state import DashboardState
from capastream.monitor.health import Health
from capastream.runtime.block import Block
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.sockets import is_local

if TYPE_CHECKING:
    from capastream.monitor.web import WebServer

log = logging.getLogger(__name__)


class Dashboard(Block):
    """A sink for updates that serves the page, `/metrics` and `/healthz`.

    The sky map needs a scanner that gives its spectrum.

    Parameters
    ----------
    graph : Flowgraph
        The one that it is connected in, whose blocks it reports on.
    address : int or str
        PORT or "HOST:PORT"; loopback by default. After the start, `url` has the page's.
    title : str
    scene : Scene, optional
        The emulated scene, to show the truth too.
    """

    accepts = Update
    _follows_one_stream = True

    def __init__(
        self,
        graph: Flowgraph,
        address: int | str = 8080,
        *,
        title: str = "",
        scene: Scene | None = None,
    ) -> None:
        match = re.fullmatch(r"(?:\[?(.*?)\]?:)?([0-9]{1,5})", str(address))
        if not match or int(match[2]) > 65535:
            raise InputError(
                f"{address!r} is not an address for the dashboard; write PORT or HOST:PORT"
            )
        self._host, self._port = match[1] or "127.0.0.1", int(match[2])
        self._graph, self._dashboard_state = graph, DashboardState(scene)
        self._title = title.encode(errors="replace").decode()
        self._server: WebServer | None = None
        self.url = ""
        """Set at the start."""

    def start(self) -> None:
        from capastream.monitor.metrics import Metrics
        from capastream.monitor.web import WebServer

        health = Health(self._graph)
        self._metrics = Metrics(self._graph, health, self._title)
        self._server = WebServer(
            self._host, self._port, self._title, self._dashboard_state, health, self._metrics
        )
        host = f"[{self._host}]" if ":" in self._host else self._host
        self.url = f"http://{host}:{self._server.port}/"
        if not is_local(self._host):
            log.warning(
                "anyone who can reach %s can watch it; it has no encryption or login", self.url
            )
        log.info("the dashboard is at %s", self.url)

    def work(self, message: Update) -> None:
        self._dashboard_state.post(message)
        self._metrics.observe(message)

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
