"""The dashboard's web server, on a thread of its own. It only reads: no route changes anything."""

import asyncio
import re
import socket
import threading
import uuid
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from capastream.errors import InputError
from capastream.monitor.dashboard_state import DashboardState
from capastream.monitor.health import SAMPLE_SECONDS, Health
from capastream.monitor.metrics import Metrics
from capastream.runtime.sockets import is_local

_PAGE = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("app", "band", "canvas", "charts", "sky")
    },
    "/favicon.svg": ("favicon.svg", "image/svg+xml"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class WebServer:
    def __init__(
        self,
        host: str,
        port: int,
        title: str,
        dashboard_state: DashboardState,
        health: Health,
        metrics: Metrics,
    ) -> None:
        self._title, self._dashboard_state, self._health, self._metrics = (
            title,
            dashboard_state,
            health,
            metrics,
        )
        self._local, self._run = is_local(host), uuid.uuid4().hex
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listener = socket.create_server((host, port), family=family)
        except OSError as error:
            reason = f"{error.strerror}; choose another port"
            raise InputError(f"cannot serve the dashboard on {host}:{port}: {reason}") from None
        self.port: int = self._listener.getsockname()[1]
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve()), name="WebServer", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    async def _serve(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        routes = {"/state": self._state, "/metrics": self._scrape, "/healthz": self._healthz}
        app.add_routes(web.get(path, routes.get(path, self._file)) for path in [*_PAGE, *routes])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05, keepalive_timeout=15)
        await runner.setup()
        await web.SockSite(runner, self._listener).start()
        ticks = 0
        while not self._closing.is_set():
            if ticks % 4 == 0:
                self._health.sample()
            ticks += 1
            await asyncio.sleep(SAMPLE_SECONDS / 4)
        await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can point its own name at 127.0.0.1 to read from here.
        if self._local and not is_local(re.sub(r":\d+$", "", request.host)):
            raise web.HTTPMisdirectedRequest(text="use localhost or 127.0.0.1 as the host\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _file(self, request: web.Request) -> web.Response:
        name, kind = _PAGE[request.path]
        body = files("capastream.monitor").joinpath("page", name).read_bytes()
        return web.Response(body=body, content_type=kind, charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        after = request.query.get("after", "")
        known = request.query.get("run") == self._run and re.fullmatch(r"[0-9]{1,15}", after)
        state: dict[str, Any] = {
            "run": self._run,
            "title": self._title,
            "status": self._health.status,
            "silence": self._health.silence,
            "blocks": self._health.blocks(),
        }
        state |= self._dashboard_state.view(int(after) if known else 0)
        return web.Response(body=msgspec.json.encode(state), content_type="application/json")

    async def _scrape(self, _: web.Request) -> web.Response:
        body = generate_latest(self._metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _healthz(self, _: web.Request) -> web.Response:
        status = self._health.status
        return web.Response(text=f"{status}\n", status=503 if status == "stalled" else 200)
