"""One connection to Heimdall's IQ server, or to the Suite's."""

import socket
import time
from contextlib import suppress

from capastream.errors import InputError
from capastream.io import kraken

# A frame takes 0.44 s with the firmware's own settings.
LEAVING_SECONDS = 3.0
_SILENCE_SECONDS = 30.0


class KrakenLink:
    """Asks Heimdall for one frame at a time. The Suite, which never reads, shows by its first."""

    def __init__(self, address: tuple[str, int]) -> None:
        self._socket = socket.create_connection(address, timeout=0.5)
        self._request: bytes | None = kraken.FIRST_REQUEST
        """What to send for the next frame; None while one is on its way."""
        self._header: kraken.Header | None = None
        self._rest = memoryview(bytearray())
        self._in_step, self._suite_frames = True, 0
        self._expect(kraken.SUITE_START_BYTES)

    def receive(self, timeout: float) -> tuple[kraken.Header, bytearray] | None:
        """The next frame, or None if it is not whole within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        if self._request is not None:
            self._socket.sendall(self._request)
            self._request, self._heard = None, time.monotonic()
        while self._fill(deadline):
            if self._header is not None:
                frame, self._header = (self._header, self._buffer), None
                self._request = None if self._suite_frames else kraken.NEXT_REQUEST
                self._expect(kraken.SUITE_START_BYTES)
                return frame
            try:
                self._take_header()
            except InputError:
                self._in_step = False
                raise
        if time.monotonic() - self._heard > _SILENCE_SECONDS:
            raise TimeoutError("it has gone silent; is the vendor's DoA program still connected?")
        return None

    def _take_header(self) -> None:
        if len(start := self._buffer) == kraken.SUITE_START_BYTES:
            self._expect(kraken.header_bytes(start))
            self._buffer[: len(start)], self._rest = start, self._rest[len(start) :]
            return
        if start.startswith(kraken.SUITE_MARK):
            self._header = kraken.parse_suite_header(
                start, self._suite_frames, time.time_ns() // 10**6
            )
            self._suite_frames += 1
        else:
            self._header = kraken.parse_header(start)
        self._expect(self._header.payload_bytes)

    def close(self) -> None:
        """Take the frame that is on its way, then say so: a send to a closed socket kills it."""
        with self._socket, suppress(OSError):
            if self._suite_frames:
                return
            with suppress(InputError):
                # It also mishandles a client that never asks for anything.
                if self._in_step and self._request != kraken.NEXT_REQUEST:
                    self.receive(LEAVING_SECONDS)
            self._socket.sendall(kraken.LAST_REQUEST)
            if not self._in_step:  # The frame's length is unknown, so read until it hangs up.
                deadline = time.monotonic() + LEAVING_SECONDS
                self._expect(1 << 16)
                while self._fill(deadline):
                    self._expect(1 << 16)

    def _expect(self, size: int) -> None:
        self._buffer = bytearray(size)
        self._rest = memoryview(self._buffer)

    def _fill(self, deadline: float) -> bool:
        while len(self._rest):
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self._socket.settimeout(left)
            try:
                received = self._socket.recv_into(self._rest)
            except TimeoutError:
                return False
            if not received:
                raise ConnectionError("it hung up")
            self._rest, self._heard = self._rest[received:], time.monotonic()
        return True
