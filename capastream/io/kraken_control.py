"""Sets a KrakenSDR's frequency and gain, through the port after its data port."""

import bisect
import logging
import socket
import struct
import threading
import time
from typing import NamedTuple

import msgspec

from capastream.errors import InputError, check_numbers

log = logging.getLogger(__name__)

# The wideband variant, which only the Suite drives, has a mixer before each tuner.
_LOWEST_HZ, _HIGHEST_TUNER_HZ, _HIGHEST_WIDEBAND_HZ = 24e6, 1766e6, 6668e6
# Where that variant switches to a smaller ring of antennas.
_RING_CHANGES_HZ = 1e9, 2.5e9
# The tuner's steps, in tenths of a dB. Heimdall acknowledges any other, and ignores it.
_GAINS = (0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338, 364,
          372, 386, 402, 421, 434, 439, 445, 480, 496)  # fmt: skip
_MESSAGE_BYTES, _LONGEST_LINE = 128, 1 << 20
# Heimdall answers only once it has calibrated.
_ANSWER_SECONDS = 30.0


class Setting(NamedTuple):
    frequency: float | None = None
    gain_db: float | None = None

    def checked(self) -> "Setting":
        check_numbers(frequency=self.frequency, gain_db=self.gain_db)
        if self.frequency is not None and not _LOWEST_HZ <= self.frequency <= _HIGHEST_WIDEBAND_HZ:
            raise InputError(
                "a KrakenSDR tunes from 24e6 to 1766e6 Hz, and its wideband variant to 6668e6 Hz, "
                f"not {self.frequency:g}"
            )
        if self.gain_db is None:
            return self
        if not 0 <= self.gain_db <= 50:
            raise InputError(f"a KrakenSDR's gain is from 0 to 50 dB, not {self.gain_db:g}")
        step = min(_GAINS, key=lambda tenths: abs(tenths / 10 - (self.gain_db or 0))) / 10
        if step != self.gain_db:
            log.info("the tuner's nearest gain is %.1f dB", step)
        return Setting(self.frequency, step)

    def check_for_heimdall(self) -> None:
        """It would acknowledge any frequency. The Suite refuses those that it cannot reach."""
        if (self.frequency or 0) > _HIGHEST_TUNER_HZ:
            raise InputError(
                f"Heimdall tunes from 24e6 to 1766e6 Hz, not {self.frequency:g}; "
                "above that, use the wideband variant with Suite V2"
            )


def changes_ring(old_hz: float, new_hz: float) -> bool:
    """Whether a retune shows that this is the wideband variant, and that it changed antennas."""
    old_ring, new_ring = (bisect.bisect(_RING_CHANGES_HZ, hertz) for hertz in (old_hz, new_hz))
    return old_ring != new_ring and max(old_hz, new_hz) > _HIGHEST_TUNER_HZ


class Tuner(threading.Thread):
    """One attempt, beside the stream. Afterwards, `error` says whether it failed."""

    def __init__(self, data: tuple[str, int], setting: Setting, channels: int, suite: bool) -> None:
        super().__init__(name="KrakenTuner", daemon=True)
        self._address, self._setting = (data[0], data[1] + 1), setting
        self._channels, self._suite = channels, suite
        self.error: str | None = None
        self.ended_ms = 0
        self.start()

    def run(self) -> None:
        try:
            with socket.create_connection(self._address, timeout=2) as connection:
                connection.settimeout(_ANSWER_SECONDS)
                (self._tell_suite if self._suite else self._tell_heimdall)(connection)
        except Exception as error:  # Whatever it is, `adjust` must not report success.
            self.error = "cannot set the KrakenSDR at {}:{}: {}".format(*self._address, error)
            log.warning("%s", self.error)
        self.ended_ms = time.time_ns() // 10**6

    def _tell_heimdall(self, connection: socket.socket) -> None:
        (frequency, gain), messages = self._setting, [b"INIT"]
        if frequency is not None:
            messages.append(b"FREQ" + struct.pack("<Q", round(frequency)))
        if gain is not None:
            messages.append(b"GAIN" + struct.pack("<I", round(10 * gain)) * self._channels)
        with connection.makefile("rb") as answers:
            for message in messages:
                connection.sendall(message.ljust(_MESSAGE_BYTES, b"\0"))
                if not answers.read(_MESSAGE_BYTES).startswith(b"FNSD"):
                    raise ConnectionError(f"it did not accept {message[:4].decode()}")
        connection.sendall(b"EXIT".ljust(_MESSAGE_BYTES, b"\0"))

    def _tell_suite(self, connection: socket.socket) -> None:
        (frequency, gain), commands = self._setting, list[dict[str, object]]()
        if frequency is not None:
            commands.append({"command": "set_frequency", "frequency": round(frequency)})
        if gain is not None:  # It cuts ten times this down to a whole number.
            commands.append({"command": "set_gain", "gain": round(gain + 0.001 * (gain > 0), 3)})
        with connection.makefile("rb") as lines:
            for command in commands:
                connection.sendall(msgspec.json.encode(command) + b"\n")
                answer, deadline = {}, time.monotonic() + _ANSWER_SECONDS
                while "status" not in answer:  # Its broadcasts come in between.
                    if not (line := lines.readline(_LONGEST_LINE)) or time.monotonic() > deadline:
                        raise ConnectionError("it did not answer")
                    answer = msgspec.json.decode(line, type=dict) if line.strip() else {}
                if answer["status"] == "error":
                    raise ConnectionError(f"it says {answer.get('message')!r:.200}")
