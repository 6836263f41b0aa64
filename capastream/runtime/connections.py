"""Says why a socket's connection failed, and tries again where ZeroMQ gives up.

After a protocol error (the wrong socket type, a refused key, a frame over the limit) ZeroMQ never
reconnects. It reports no reason either: the sign is a disconnection with no retry after it.
"""

import logging
import math
import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import parse_monitor_message

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
_REMIND_SECONDS = 60.0
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_PARTNERS: dict[object, str] = {
    zmq.PULL: 'PUSH (a PUB needs `socket="sub"`)',
    zmq.SUB: 'PUB (a PUSH needs `socket="pull"`)',
    zmq.PUSH: 'PULL (a SUB needs `socket="pub"`)',
    zmq.PUB: 'SUB (a PULL needs `socket="push"`)',
    zmq.REQ: "REP, such as a graph's control socket",
    zmq.REP: "REQ, such as `capastream control`",
}


class ConnectionWatch:
    """Make it before the socket binds or connects, and call `attend` from the socket's thread."""

    def __init__(self, socket: zmq.SyncSocket, endpoint: str, bind: bool) -> None:
        self._socket, self._endpoint, self._bind = socket, endpoint, bind
        socket.monitor("inproc://monitor", _EVENTS)
        self._events = socket.context.socket(zmq.PAIR)
        # A full queue of events would block ZeroMQ's own thread.
        self._events.rcvhwm = self._events.linger = 0
        self._events.connect("inproc://monitor")
        self._greeted = self._explained = False
        self._retry_at = self._remind_at = math.inf
        self.connections = 0
        self.trouble: str | None = None
        """Why the last attempt failed."""

    def attend(self, idle: bool = True) -> int:
        """Return how many frames have been refused.

        Only an `idle` socket is reconnected, since that discards what it has queued.
        """
        while self._events.poll(0):
            event = parse_monitor_message(self._events.recv_multipart())
            self._note(event["event"], event["value"])
        if not idle or time.monotonic() < self._retry_at:
            return 0
        if refused := self._greeted:
            limit = self._socket.getsockopt(zmq.MAXMSGSIZE)
            self._report(f"it sent a frame that is broken or over the limit of {limit!r} bytes")
        self._retry_at, self._greeted = math.inf, False
        with suppress(zmq.ZMQError):  # ZeroMQ may have forgotten the endpoint already.
            self._socket.disconnect(self._endpoint)
        self._socket.connect(self._endpoint)
        return int(refused)

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._events.close()

    def _note(self, event: int, value: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if self.trouble and not self._bind:
                log.warning("connected to %s", self._endpoint)
            self.connections, self._greeted, self.trouble = self.connections + 1, True, None
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._retry_at, self._greeted = math.inf, False
        elif event == zmq.EVENT_DISCONNECTED:
            if not (self._bind or self._greeted or self._explained):
                self._report(self._cause(event, value))
            self._explained = False
            self._retry_at = math.inf if self._bind else time.monotonic() + _RETRY_SECONDS
        elif not (self._bind and event == zmq.EVENT_HANDSHAKE_FAILED_AUTH):  # `Keys` reports that.
            self._explained = True
            self._report(self._cause(event, value))

    def _cause(self, event: int, value: int) -> str:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return "it refused our key, which must be among those that its `allow=` admits"
        if value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            return "one end uses keys and the other does not"
        if value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
            return "`server=` is not the key of the end that binds"
        # Whichever end notices first hangs up, so the other often learns no more than this.
        keyed = self._socket.getsockopt(zmq.MECHANISM) == zmq.CURVE
        keys = "know our keys (see `server=`)" if keyed else "use no keys, as we have none"
        return f"its socket type must be {_PARTNERS[self._socket.type]}, and it must {keys}"

    def _report(self, cause: str) -> None:
        if cause != self.trouble or time.monotonic() > self._remind_at:
            self.trouble, self._remind_at = cause, time.monotonic() + _REMIND_SECONDS
            if self._bind:
                log.warning("turned a peer away at %s: %s", self._endpoint, cause)
            elif self._socket.type != zmq.REQ:  # A request is made once, and its caller reports.
                log.warning("no connection to %s: %s; trying again", self._endpoint, cause)
