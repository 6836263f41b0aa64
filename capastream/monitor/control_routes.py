"""The page's controls, which exist only if they are switched on, and need the token."""

import asyncio
import hmac
import logging
from collections.abc import Callable
from typing import Annotated, Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from capastream.printable import printable_arguments
from capastream.runtime.flowgraph import Flowgraph
from capastream.station.captures.block import CaptureRecorder
from capastream.station.database.queries import label_emitter
from capastream.station.history.block import History

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)

# These are no values to type: the page has a button or a click for some, and a file holds the rest.
_UNLISTED = {"calibration", "capture", "add_channels", "remove_channels"}


class _Labelling(msgspec.Struct, forbid_unknown_fields=True):
    id: Annotated[int, msgspec.Meta(ge=1, le=2**63 - 1)]
    name: str | None = None
    ignored: bool | None = None


class ControlRoutes:
    """The token travels in a header and no cookie, so a browser never adds it for another site."""

    def __init__(
        self,
        graph: Flowgraph,
        token: str,
        history: History | None,
        captures: CaptureRecorder | None,
    ) -> None:
        self._graph, self._authorization = graph, f"Bearer {token}".encode()
        self._history, self._captures = history, captures
        self.routes = [
            web.get("/controls/settings", self._guarded(lambda _: self._live_settings())),
            web.post("/controls/settings", self._guarded(self._adjust)),
        ]
        if history is not None:
            self.routes.append(web.post("/controls/emitter", self._guarded(self._label)))
        if captures is not None:
            self.routes.append(web.post("/controls/capture", self._guarded(self._capture)))

    def _guarded(self, action: Callable[[bytes], dict[str, Any]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, self._authorization):
                log.warning("refused a request to the page's controls without the right token")
                raise web.HTTPUnauthorized(
                    text="the token is wrong", headers={"WWW-Authenticate": "Bearer"}
                )
            try:
                answer = await asyncio.to_thread(action, await request.read())
            except (ValueError, TypeError, RecursionError, msgspec.DecodeError) as error:
                log.warning("refused a request from the page: %.200s", error)
                raise web.HTTPBadRequest(text=f"{error!s:.1000}".replace("=`", "`")) from None
            return web.Response(body=msgspec.json.encode(answer), content_type="application/json")

        return handle

    def _live_settings(self) -> dict[str, Any]:
        settings = self._graph._explained_settings()
        return {
            key: entry
            for key, entry in settings.items()
            if entry["live"] and key.partition(".")[2] not in _UNLISTED
        }

    def _adjust(self, body: bytes) -> dict[str, Any]:
        changes = msgspec.json.decode(body, type=dict[str, Any])
        since = self._graph.adjust(**changes)
        log.info("the page changed %s, from sample %d", ", ".join(changes), since)
        return {"from_sample": since}

    def _label(self, body: bytes) -> dict[str, Any]:
        assert self._history is not None
        given = msgspec.json.decode(body, type=_Labelling)
        label_emitter(self._history.path, given.id, given.name, given.ignored)
        return {}

    def _capture(self, body: bytes) -> dict[str, Any]:
        assert self._captures is not None
        self._captures.adjust(capture=msgspec.json.decode(body, type=dict[str, Any]) or True)
        return {}
