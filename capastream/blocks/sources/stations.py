import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from os import PathLike, fspath
from pathlib import Path

import zmq
from msgspec.structs import replace

from capastream.blocks.fixes import CLOCK_SET_BACK, UNHEARD_STATIONS
from capastream.blocks.messages import Update
from capastream.blocks.sources._station_clocks import StationClocks
from capastream.blocks.sources._station_logs import merged_logs
from capastream.errors import InputError
from capastream.io.pipes import is_pipe
from capastream.io.update_log import log_files
from capastream.printable import printable_arguments
from capastream.runtime.block import Source
from capastream.runtime.curve import Keys
from capastream.runtime.silence import STALL_SECONDS, SilenceWatch
from capastream.runtime.sockets import PeerSocket, full_endpoint, is_endpoint
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import End, Message, Notice, decode

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)


class StationSource(Source):
    """Reads several stations' updates as one stream, for a `Locator`.

    Logs are merged in time order. Live stations are passed on as they come, on one clock, and may
    come and go. Each update's `origin` names its station.

    Parameters
    ----------
    inputs : list of str or path
        Logs and saved JSON lines; or endpoints that `track --publish` or a "pub" `ZmqSink` serves.
    follow : bool
        Whether to wait for more when every endpoint's stream has ended.
    keys : Keys or list of Keys, optional
        For all the endpoints, or for each.
    """

    emits = Update

    def __init__(
        self,
        inputs: Sequence[str | PathLike[str]],
        *,
        follow: bool = False,
        keys: Keys | Sequence[Keys] | None = None,
    ) -> None:
        names = [
            fspath(each) for each in ([inputs] if isinstance(inputs, str | PathLike) else inputs)
        ]
        self._endpoints = [full_endpoint(name) for name in names if is_endpoint(name)]
        self._paths = [Path(name) for name in names if not is_endpoint(name)]
        if bool(self._endpoints) == bool(self._paths):
            raise InputError("give the stations' logs or their endpoints, but not some of each")
        self._keys = list(keys) if isinstance(keys, Sequence) else [keys] * len(self._endpoints)
        if len(self._keys) != len(self._endpoints):
            raise InputError("give one `server=` key for all the endpoints, or one for each")
        self.read_paths = [
            *(part for path in self._paths for part in [path, *log_files(path)]),
            *(file for each in self._keys if each is not None for file in each._files),
        ]
        self._follow = follow
        self.execution = "caller" if any(map(is_pipe, self._paths)) else "any"
        self.is_live = bool(self._endpoints)
        self._owners: dict[str, str] = {}

    def generate(self) -> Iterator[Message]:
        if self._paths:
            yield from merged_logs(self._paths)
            return
        with ExitStack() as stack:
            peers = {
                endpoint: stack.enter_context(
                    closing(PeerSocket("sub", endpoint, bind=False, backlog=1000, keys=keys))
                )
                for endpoint, keys in dict(zip(self._endpoints, self._keys, strict=True)).items()
            }
            yield from self._listen(peers)

    def _listen(self, peers: dict[str, PeerSocket]) -> Iterator[Message]:
        clocks, silence, ended = StationClocks(), SilenceWatch("any station"), set[str]()
        watches = {endpoint: SilenceWatch(endpoint) for endpoint in peers}
        # Until its first update, a station goes by its endpoint or by the name in its heartbeats.
        unheard = {endpoint: endpoint for endpoint in peers}
        called, roll_call = False, time.monotonic() + STALL_SECONDS
        while not self.stopping and (self._follow or len(ended) < len(peers)):
            sockets = [peer.socket for peer in peers.values()]
            with self.waiting():
                ready, _, _ = zmq.select(sockets, [], [], POLL_SECONDS)
            for endpoint, peer in peers.items():
                self.count("malformed", peer.watch.attend(idle=peer.socket not in ready))
                watches[endpoint].check()
                message = self._receive(peer, endpoint) if peer.socket in ready else None
                if isinstance(message, End):
                    ended.add(endpoint)
                elif isinstance(message, Update) and "stalled" in message.flags:
                    if endpoint in unheard:
                        unheard[endpoint] = self._name(message, endpoint)
                elif isinstance(message, Update):
                    ended.discard(endpoint)
                    if unheard.pop(endpoint, None) and called:
                        yield _roll_call(unheard)
                    name = self._name(message, endpoint)
                    time_ns, set_back = clocks.common_time(name, message.time_ns)
                    if set_back:
                        yield Notice(CLOCK_SET_BACK, time_ns)
                    yield replace(
                        message,
                        origin=name,
                        station=message.station and replace(message.station, name=None),
                        time_ns=time_ns,
                        spectrum=None,
                        band=None,
                    )
                    silence.heard()
                    watches[endpoint].heard()
            if unheard and time.monotonic() >= roll_call:
                called, roll_call = True, time.monotonic() + 1
                yield _roll_call(unheard)
            yield from silence.check()

    def _receive(self, peer: PeerSocket, endpoint: str) -> Message | None:
        try:
            return decode(peer.socket.recv_multipart(), Update)
        except InputError as error:
            self.count("malformed")
            log.warning("skipped a malformed message from %s: %s", endpoint, error)
            return None

    def _name(self, update: Update, endpoint: str) -> str:
        name = (update.station and update.station.name) or update.origin or endpoint
        if self._owners.setdefault(name, endpoint) == endpoint:
            return name
        if (longer := f"{name} ({endpoint})") not in self._owners:
            self._owners[longer] = endpoint
            log.warning("two stations are called %s; give each array a name of its own", name)
        return longer


def _roll_call(unheard: dict[str, str]) -> Notice:
    return Notice(UNHEARD_STATIONS, list(unheard.values()))
