"""The dashboard's web server, on a thread of its own. Its own routes only read."""

import asyncio
import re
import socket
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any, NamedTuple

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from capastream.errors import InputError
from capastream.monitor.health import SAMPLE_SECONDS, Health
from capastream.monitor.metrics import GraphMetrics
from capastream.runtime.sockets import is_local

_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_NUMBER = r"[0-9]{1,15}"
_POLICY = "default-src 'self'; frame-ancestors 'none'; media-src blob:"
_REQUEST_BYTES = 16 << 10
# A browser that does not read its last state must not hold up the exit.
_FAREWELL_SECONDS = 0.2


class Site(NamedTuple):
    page: str
    title: str
    view: Callable[[int], dict[str, Any]]
    """What the page shows, given the last point of history that it has."""
    documents: dict[str, tuple[str, Callable[[], bytes]]]
    """More routes, each with its media type."""
    image_origin: str | None = None
    """Where else the page may load pictures from."""
    numbered: Mapping[str, Callable[[int], dict[str, Any]]] = {}
    """More routes, each of which gives JSON for `?index=N`."""
    routes: Sequence[web.RouteDef] = ()
    """More routes, with their own handlers. No other site's page may ask for them."""


def _page_files(folder: Traversable, route: str = "") -> Iterator[tuple[str, Traversable]]:
    """Every file under a folder, with its route. No request's text is ever used as a path."""
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _page_files(entry, f"{route}/{entry.name}")
        else:
            yield f"{route}/{entry.name}", entry


def _is_cross_site(request: web.Request) -> bool:
    """By what a browser says. On plain HTTP to another host, it sends only the Origin."""
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.host


class WebServer:
    def __init__(
        self, host: str, port: int, site: Site, health: Health, metrics: GraphMetrics
    ) -> None:
        self._site, self._health, self._metrics = site, health, metrics
        self._files = dict(_page_files(files("capastream.monitor") / "page"))
        self._files["/"] = self._files[f"/{site.page}"]
        # Leaflet cancels a tile's request by giving it a blank picture as a data: address.
        images = f"; img-src 'self' data: {site.image_origin}" if site.image_origin else ""
        self._headers = {
            "Cache-Control": "no-store",
            "Content-Security-Policy": _POLICY + images,
            "X-Content-Type-Options": "nosniff",
        }
        self._guarded = {route.handler for route in site.routes}
        self._local, self._run = is_local(host), uuid.uuid4().hex
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listener = socket.create_server((host, port), family=family)
        except OSError as error:
            reason = f"{error.strerror}; choose another port"
            raise InputError(f"cannot serve the dashboard on {host}:{port}: {reason}") from None
        self.port: int = self._listener.getsockname()[1]
        self._closing = threading.Event()
        self._watchers: set[web.WebSocketResponse] = set()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve()), name="WebServer", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    async def _serve(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=_REQUEST_BYTES)
        app.on_response_prepare.append(self._add_headers)
        routes: dict[str, Handler] = {"/state": self._state, "/end": self._end}
        routes |= {"/metrics": self._scrape, "/healthz": self._healthz}
        routes |= dict.fromkeys(self._site.documents, self._document)
        routes |= dict.fromkeys(self._site.numbered, self._numbered)
        routes |= dict.fromkeys(self._files, self._file)
        app.add_routes(web.get(path, handler) for path, handler in routes.items())
        app.add_routes(self._site.routes)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05, keepalive_timeout=15)
        await runner.setup()
        await web.SockSite(runner, self._listener).start()
        ticks = 0
        while not self._closing.is_set():
            if ticks % 4 == 0:
                self._health.sample()
            ticks += 1
            await asyncio.sleep(SAMPLE_SECONDS / 4)
        await self._send_last_state()
        await runner.cleanup()

    async def _send_last_state(self) -> None:
        if not self._watchers:
            return
        self._health.sample()
        state = self._encoded_state(0).decode()
        sends = [watcher.send_str(state) for watcher in self._watchers]
        with suppress(TimeoutError):
            await asyncio.wait_for(
                asyncio.gather(*sends, return_exceptions=True), _FAREWELL_SECONDS
            )

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can point its own name at 127.0.0.1 to read from here.
        if self._local and not is_local(re.sub(r":\d+$", "", request.host)):
            raise web.HTTPMisdirectedRequest(text="use localhost or 127.0.0.1 as the host\n")
        if request.match_info.handler in self._guarded and _is_cross_site(request):
            raise web.HTTPForbidden(text="only this station's own page may ask for this\n")
        return await handler(request)

    async def _add_headers(self, _: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._headers)

    async def _file(self, request: web.Request) -> web.Response:
        file = self._files[request.path]
        kind = _KINDS.get(file.name.rpartition(".")[2], "text/plain")
        return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")

    async def _document(self, request: web.Request) -> web.Response:
        kind, make = self._site.documents[request.path]
        body = await asyncio.to_thread(make)  # A large map must not hold up /state and /healthz.
        return web.Response(body=body, content_type=kind, charset="utf-8")

    async def _numbered(self, request: web.Request) -> web.Response:
        if not re.fullmatch(_NUMBER, index := request.query.get("index", "")):
            raise web.HTTPBadRequest(text="give ?index=N, a whole number from 0\n")
        answer = self._site.numbered[request.path](int(index))
        return web.Response(body=msgspec.json.encode(answer), content_type="application/json")

    async def _state(self, request: web.Request) -> web.Response:
        after = request.query.get("after", "")
        known = request.query.get("run") == self._run and re.fullmatch(_NUMBER, after)
        body = self._encoded_state(int(after) if known else 0)
        return web.Response(body=body, content_type="application/json")

    async def _end(self, request: web.Request) -> web.StreamResponse:
        """A WebSocket that carries only the last state, which polling would miss."""
        # Any site may open a WebSocket, but only our own page can have read the run's id.
        if request.query.get("run") != self._run:
            raise web.HTTPNotFound
        watcher = web.WebSocketResponse(compress=False, max_msg_size=1024, heartbeat=60)
        await watcher.prepare(request)
        self._watchers.add(watcher)
        try:
            await watcher.receive()
        finally:
            self._watchers.discard(watcher)
        return watcher

    def _encoded_state(self, after: int) -> bytes:
        state: dict[str, Any] = {
            "run": self._run,
            "title": self._site.title,
            "status": self._health.status,
            "silence": self._health.silence,
            "blocks": self._health.blocks(),
        }
        return msgspec.json.encode(state | self._site.view(after))

    async def _scrape(self, _: web.Request) -> web.Response:
        body = generate_latest(self._metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _healthz(self, _: web.Request) -> web.Response:
        status = self._health.status
        return web.Response(text=f"{status}\n", status=503 if status == "stalled" else 200)
