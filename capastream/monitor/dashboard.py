from capastream.blocks.messages import Update
from capastream.dsp.simulation.scene import Scene
from capastream.monitor._serving import Serving
from capastream.monitor.dashboard_state import DashboardState
from capastream.monitor.health import Health
from capastream.monitor.polled import PolledBearings
from capastream.runtime.flowgraph import Flowgraph


class Dashboard(Serving):
    """A sink for updates that serves the page, `/metrics` and `/healthz`.

    It also serves what DF Aggregator and the KrakenSDR phone app poll. The sky map needs a
    scanner that gives its spectrum.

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
    stateful = True

    def __init__(
        self,
        graph: Flowgraph,
        address: int | str = 8080,
        *,
        title: str = "",
        scene: Scene | None = None,
    ) -> None:
        super().__init__(graph, address, title)
        self._dashboard_state, self._polled = DashboardState(graph, scene), PolledBearings()

    def start(self) -> None:
        from capastream.monitor.metrics import Metrics
        from capastream.monitor.web import Site

        health = Health(self._graph)
        self._metrics = Metrics(self._graph, health, self._title)
        documents = {
            "/doa.xml": ("application/xml", self._polled.xml),
            "/DOA_value.html": ("text/plain", self._polled.rows),
        }
        site = Site("index.html", self._title, self._dashboard_state.view, documents)
        self._serve(site, health, self._metrics)

    def work(self, message: Update) -> None:
        self._dashboard_state.post(message)
        self._polled.post(message)
        self._metrics.observe(message)
