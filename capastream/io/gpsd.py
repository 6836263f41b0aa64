"""A client of gpsd's JSON protocol, on a thread of its own."""

import logging
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from urllib.parse import urlsplit

import msgspec

from capastream.dsp.location.heading import Report
from capastream.errors import InputError
from capastream.io.nmea import UNCORRECTED_COMPASS, Compass
from capastream.io.position_cells import dated_ns
from capastream.io.position_reports import checked
from capastream.io.position_times import TimeGate

log = logging.getLogger(__name__)

_PORT = 2947
# gpsd 3.22 makes no report of a magnetic compass, so its sentences are asked for too.
_WATCH = b'?WATCH={"enable":true,"json":true,"nmea":true};\n'
# One fix comes in several reports, within about this time.
_EPOCH_SECONDS = 0.15
_RETRY_SECONDS, _SILENCE_SECONDS = 1.0, 15.0
_COMPASS_LASTS_NS = 1_500_000_000
_LONGEST_LINE = 1 << 16


class _Kind(msgspec.Struct, rename={"kind": "class"}):
    kind: str


class _Message(msgspec.Struct, rename={"altitude": "altHAE"}):
    mode: int = 0
    time: str | float | None = None
    lat: float | None = None
    lon: float | None = None
    altitude: float | None = None
    track: float | None = None
    speed: float | None = None
    heading: float | None = None
    magvar: float | None = None


def gpsd_address(text: str) -> tuple[str, int]:
    with suppress(ValueError):
        if (parts := urlsplit(text)).scheme == "gpsd":
            return parts.hostname or "127.0.0.1", parts.port or _PORT
    raise InputError(f"{text!r} is no source of positions; write gpsd://HOST:PORT, or name a log")


class GpsdClient:
    """Reconnects by itself. `take` gives the fixes so far, each with the time that it came."""

    def __init__(self, address: tuple[str, int]) -> None:
        self._address, self._closing = address, threading.Event()
        self._fixes: deque[tuple[Report, int]] = deque(maxlen=100)
        self._epoch: tuple[Report, int] | None = None
        self._compass: tuple[float, int] | None = None
        self._own_compass = self._warned_of_variation = False
        self._sentences, self._gate = Compass(), TimeGate()
        self.skipped = 0
        """How many lines and fixes were of no use."""
        self._thread = threading.Thread(target=self._serve, name="GpsdClient", daemon=True)
        self._thread.start()

    def take(self) -> list[tuple[Report, int]]:
        return [self._fixes.popleft() for _ in range(len(self._fixes))]

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _serve(self) -> None:
        while not self._closing.is_set():
            try:
                with socket.create_connection(self._address, timeout=1) as connection:
                    connection.sendall(_WATCH)
                    self._read(connection)
            except OSError as error:
                log.warning(
                    "no positions from gpsd at %s:%d (%s); trying again", *self._address, error
                )
            except Exception as error:  # Nothing else would notice that this thread had ended.
                log.error(
                    "the client of gpsd at %s:%d failed (%r); trying again", *self._address, error
                )
            self._closing.wait(_RETRY_SECONDS)

    def _read(self, connection: socket.socket) -> None:
        connection.settimeout(_EPOCH_SECONDS / 3)
        rest, self._fixed_at = b"", time.monotonic()
        while not self._closing.is_set():
            with suppress(TimeoutError):
                if not (data := connection.recv(_LONGEST_LINE)):
                    raise ConnectionError("it hung up")
                *lines, rest = (rest[-_LONGEST_LINE:] + data).split(b"\n")
                for line in lines:
                    self._take_line(line)
            if self._epoch and time.time_ns() - self._epoch[1] > _EPOCH_SECONDS * 1e9:
                self._end_epoch()
            if self._epoch is None:
                self._fixes.extend(self._gate.overdue(time.time_ns()))
            if time.monotonic() - self._fixed_at > _SILENCE_SECONDS:
                raise TimeoutError("it has no fix")

    def _take_line(self, line: bytes) -> None:
        try:
            self._decode(line.strip(), time.time_ns())
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            self.skipped += 1
            log.warning("skipped a line from gpsd: %.100r", str(error))

    def _decode(self, line: bytes, now: int) -> None:
        if line.startswith((b"$", b"!")):
            self._take_compass(self._sentences.read(line.decode("latin-1")), now)
        elif line and (kind := msgspec.json.decode(line, type=_Kind).kind) in ("ATT", "TPV"):
            message = msgspec.json.decode(line, type=_Message)
            if kind == "ATT":
                report = checked(Report(time_ns=now, compass_deg=message.heading))
                self._take_compass(report.compass_deg, now)
            elif message.mode >= 2 and None not in (message.lat, message.lon):
                self._take_fix(message, now)

    def _take_compass(self, heading: float | None, now: int) -> None:
        if heading is not None:
            self._compass = heading, now
            if self._epoch is not None and not self._own_compass:
                self._epoch[0].compass_deg, self._own_compass = heading, True

    def _take_fix(self, message: _Message, now: int) -> None:
        moment = dated_ns(message.time) if isinstance(message.time, str) else None
        fix = checked(
            Report(
                time_ns=now if moment is None else moment,
                latitude_deg=message.lat,
                longitude_deg=message.lon,
                altitude_m=message.altitude,
                course_deg=message.track,
                speed_m_s=message.speed,
            )
        )
        if self._epoch is not None and moment not in (None, self._epoch[0].time_ns):
            self._end_epoch()
        if self._epoch is None:
            self._epoch, self._own_compass = (fix, now), False
            if self._compass is not None and now - self._compass[1] < _COMPASS_LASTS_NS:
                fix.compass_deg = self._compass[0]
        report, self._fixed_at = self._epoch[0], time.monotonic()
        report.latitude_deg, report.longitude_deg = fix.latitude_deg, fix.longitude_deg
        # gpsd has already put its own model's value in place of a receiver's 0.0.
        if message.magvar is not None and abs(message.magvar) <= 180:
            self._sentences.variation = message.magvar
        if fix.altitude_m is not None:
            report.altitude_m = fix.altitude_m
        if fix.speed_m_s is not None:
            report.course_deg, report.speed_m_s = fix.course_deg, fix.speed_m_s

    def _end_epoch(self) -> None:
        epoch, self._epoch = self._epoch, None
        if epoch is None:
            return
        passed, wrong = self._gate.push(*epoch)
        self._fixes.extend(passed)
        if wrong:
            self.skipped += 1
            log.warning("skipped a fix from gpsd whose time is repeated or out of sequence")
        lacks_variation = self._sentences.uncorrected and self._sentences.variation is None
        if lacks_variation and self._compass is None and not self._warned_of_variation:
            self._warned_of_variation = True
            log.warning("from gpsd, %s", UNCORRECTED_COMPASS)
