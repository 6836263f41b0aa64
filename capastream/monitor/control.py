"""Changing a running graph's settings over a ZeroMQ request socket."""

import logging
import threading
import time
from contextlib import suppress
from typing import Any, Final, Literal, Self

import msgspec
import zmq

from capastream.errors import InputError
from capastream.runtime.curve import Keys
from capastream.runtime.flowgraph import Flowgraph
from capastream.runtime.sockets import PeerSocket, full_endpoint, reaches_beyond_loopback
from capastream.runtime.switch import POLL_SECONDS

log = logging.getLogger(__name__)

READ_BACK: Final = "settings"


class ControlServer:
    """While its `with` block lasts, passes JSON requests to `graph.adjust` and answers them.

    The request "settings", a JSON string, reads them all back with their help.

    Parameters
    ----------
    graph : Flowgraph
    endpoint : str
        To bind, such as "tcp://127.0.0.1:5556". With port 0, the attribute `endpoint` has the real
        one inside the `with` block.
    keys : Keys, optional
        Needed for any address but loopback.
    """

    def __init__(self, graph: Flowgraph, endpoint: str, *, keys: Keys | None = None) -> None:
        self.endpoint = full_endpoint(endpoint)
        if keys is None and reaches_beyond_loopback(self.endpoint):
            raise InputError(f"control on {self.endpoint} would be open to anyone; give `keys=`")
        self._graph, self._keys = graph, keys
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        self._peer = PeerSocket("rep", self.endpoint, bind=True, backlog=4, keys=self._keys)
        self.endpoint = self._peer.endpoint
        self._thread = threading.Thread(target=self._serve, name="ControlServer", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(1)

    def _serve(self) -> None:
        while not self._closing.is_set():
            self._peer.watch.attend()
            with suppress(zmq.Again):
                frames = self._peer.socket.recv_multipart()
                self._peer.socket.send(msgspec.json.encode(self._answer(frames[0])))
        self._peer.close()

    def _answer(self, request: bytes) -> dict[str, object]:
        try:
            settings = msgspec.json.decode(request, type=dict[str, Any] | Literal["settings"])
            if settings == READ_BACK:
                return {"settings": self._graph._explained_settings()}
            since = self._graph.adjust(**settings)
        except (ValueError, TypeError, RecursionError, msgspec.DecodeError) as error:
            log.warning("refused a control request: %.200s", error)
            return {"error": f"{error!s:.1000}"}
        log.info("%s changed from sample %d", ", ".join(settings), since)
        return {"from_sample": since}


def request_change(
    endpoint: str, settings: dict[str, Any], keys: Keys | None, seconds: float
) -> int:
    return int(_request(endpoint, settings, keys, seconds)["from_sample"])


def request_settings(endpoint: str, keys: Keys | None, seconds: float) -> dict[str, dict[str, Any]]:
    """Each setting's `value`, `allowed` values, `help`, and whether it is `live`."""
    return dict(_request(endpoint, READ_BACK, keys, seconds)["settings"])


def _request(endpoint: str, request: object, keys: Keys | None, seconds: float) -> dict[str, Any]:
    peer = PeerSocket("req", full_endpoint(endpoint), bind=False, backlog=1, keys=keys)
    try:
        # ZeroMQ has no queue for a peer that has refused us.
        with suppress(zmq.Again):
            peer.socket.send(msgspec.json.encode(request))
        deadline = time.monotonic() + seconds
        while not peer.socket.poll(int(1000 * POLL_SECONDS)):
            peer.watch.attend(idle=False)
            if peer.watch.trouble or time.monotonic() > deadline:
                cause = peer.watch.trouble or "check that its control socket is there"
                raise TimeoutError(f"no answer from {endpoint}: {cause}")
        answer = msgspec.json.decode(peer.socket.recv())
    finally:
        peer.close()
    if "error" in answer:
        raise InputError(answer["error"])
    return dict(answer)
