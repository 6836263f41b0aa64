"""One connection to Heimdall's IQ server, or to the Suite's."""

import socket
import time
from contextlib import suppress

from capastream.errors import InputError
from capastream.io import kraken
from capastream.io.kraken_suite import SuiteReader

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
        self._in_step = True
        self._suite: SuiteReader | None = None
        self._expect(len(kraken.SUITE_MARK))

    @property
    def is_suite(self) -> bool:
        return self._suite is not None

    def receive(self, timeout: float) -> tuple[kraken.Header, bytearray] | None:
        """The next frame, or None if it is not whole within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        if self._request is not None:
            self._socket.sendall(self._request)
            self._request, self._heard = None, time.monotonic()
        while self._suite is None and self._fill(deadline):
            if self._header is not None:
                frame, self._header = (self._header, self._buffer), None
                self._request = kraken.NEXT_REQUEST
                self._expect(len(kraken.SUITE_MARK))
                return frame
            try:
                self._take_header()
            except InputError:
                self._in_step = False
                raise
        if self._suite is not None:
            return self._suite.receive(deadline - time.monotonic())
        if time.monotonic() - self._heard > _SILENCE_SECONDS:
            raise TimeoutError("it has gone silent; is the vendor's DoA program still connected?")
        return None

    def _take_header(self) -> None:
        if len(start := self._buffer) == kraken.HEADER_BYTES:
            self._header = kraken.parse_header(start)
            self._expect(self._header.payload_bytes)
        elif start.startswith(kraken.SUITE_MARK):
            self._suite = SuiteReader(self._socket, start, _SILENCE_SECONDS)
        else:
            self._expect(kraken.HEADER_BYTES)
            self._buffer[: len(start)], self._rest = start, self._rest[len(start) :]

    def close(self) -> None:
        with self._socket:
            if self._suite is None:
                with suppress(OSError):
                    self._sign_off()
            if self._suite is not None:  # Its first frame may have come only just now.
                self._suite.stop()

    def _sign_off(self) -> None:
        """Take the frame that is on its way, then say so: a send to a closed socket kills it."""
        with suppress(InputError):
            # Heimdall also mishandles a client that never asks for anything.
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
