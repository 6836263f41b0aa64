import logging
import select
import socket
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots
from capastream.blocks.tuning import Tuning
from capastream.errors import InputError
from capastream.io import kraken
from capastream.runtime.block import Overflow, Source
from capastream.runtime.silence import SilenceWatch
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Stall

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
_SILENCE_SECONDS = 30.0
# The firmware stamps frames by the computer's clock, which jitters.
_CLOCK_SLACK_NS = 500_000_000


class KrakenSource(Source):
    """Reads a KrakenSDR's Heimdall firmware at `HOST[:PORT]`, and reconnects by itself."""

    emits = Snapshots

    def __init__(self, address: str, array: Array, *, overflow: Overflow = "wait") -> None:
        try:
            parts = urlsplit(address if "://" in address else f"tcp://{address}")
            self._address = parts.hostname or "127.0.0.1", parts.port or 5000
        except ValueError:
            raise InputError(f"{address!r} is not an address; write HOST or HOST:PORT") from None
        self._array, self.overflow = array, overflow

    def generate(self) -> Iterator[Snapshots | Stall]:
        tuning, index = Tuning(self._array, None), 0
        last: kraken.Header | None = None
        skipped, flags = 0, list[str]()
        self._silence = SilenceWatch("the KrakenSDR")
        for frame in self._frames():
            yield from self._silence.check()
            if frame is None:
                flags = ["gap"] * (last is not None)
                continue
            if isinstance(frame, Stall):
                yield frame
                continue
            header, payload = frame
            if not header.usable:
                skipped += 1
                continue
            if header.channels != self._array.channels:
                if last is None:
                    self._array.check_channels(header.channels)
                self._skip(f"a frame of {header.channels} channels")
                continue
            if last is not None:
                index += max(skipped, header.number - last.number - 1) * last.length
            tuning.set_frequency(header.frequency)
            tuning.set_rate(header.rate or None, index)
            began = header.time_ms * 10**6 - tuning.stream.span_ns(header.length)
            if began > 0 and (last is None or abs(began - tuning.time_of(index)) > _CLOCK_SLACK_NS):
                tuning.set_time(began, index)
            yield tuning.message(
                header.snapshots(payload), index, flags + ["clipping"] * header.overdriven
            )
            self._silence.heard(header.length / tuning.stream.rate)
            index, last, skipped, flags = index + header.length, header, 0, []

    def _frames(self) -> Iterator[tuple[kraken.Header, bytearray] | Stall | None]:
        """Each frame, and None wherever the connection broke."""
        while not self.stopping:
            try:
                with socket.create_connection(self._address, timeout=0.5) as connection:
                    connection.settimeout(POLL_SECONDS)
                    connection.sendall(kraken.FIRST_REQUEST)
                    while True:
                        yield from self._await(connection)
                        header = kraken.parse_header(self._read(connection, kraken.HEADER_BYTES))
                        yield header, self._read(connection, header.payload_bytes)
                        connection.sendall(kraken.NEXT_REQUEST)
            except InputError as error:
                # A byte stream cannot find its place again, so begin a new one.
                self._skip(error)
            except OSError as error:
                if not self.stopping:
                    log.warning("no KrakenSDR at %s:%d (%s); trying again", *self._address, error)
            yield None
            self.sleep_until(time.monotonic() + _RETRY_SECONDS)

    def _await(self, connection: socket.socket) -> Iterator[Stall]:
        """Notices of silence, until a frame begins."""
        began = time.monotonic()
        while not self.stopping:
            if select.select([connection], [], [], 0)[0]:
                return
            if time.monotonic() - began > _SILENCE_SECONDS:
                raise TimeoutError("it has gone silent")
            mark = time.perf_counter_ns()
            select.select([connection], [], [], POLL_SECONDS)
            self._waited_since(mark)
            yield from self._silence.check()

    def _read(self, connection: socket.socket, size: int) -> bytearray:
        data, began, heard = bytearray(size), time.perf_counter_ns(), time.monotonic()
        rest = memoryview(data)
        while len(rest):
            try:
                if not (received := connection.recv_into(rest)):
                    raise ConnectionError("it hung up")
                rest, heard = rest[received:], time.monotonic()
            except TimeoutError:
                if self.stopping or time.monotonic() - heard > _SILENCE_SECONDS:
                    raise
        self._waited_since(began)
        return data

    def _skip(self, reason: object) -> None:
        self.count("malformed")
        log.warning("skipped a malformed frame from the KrakenSDR: %s", reason)
