import logging
import time
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from msgspec import structs

from capastream.arrays.array import Array
from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.sources._tuning import Tuning
from capastream.errors import InputError
from capastream.io.kraken import HEIMDALL_PORT, SUITE_PORT, SUITE_RATE, Header
from capastream.io.kraken_control import Setting, Tuner, changes_ring
from capastream.io.kraken_link import LEAVING_SECONDS, KrakenLink
from capastream.io.kraken_suite import BACKLOG_SECONDS
from capastream.runtime.block import Overflow, Source, checked_overflow
from capastream.runtime.silence import SilenceWatch
from capastream.runtime.switch import POLL_SECONDS
from capastream.runtime.wire import Notice
from capastream.settings import Settings, setting

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
# How long `adjust` waits for the radio. A later refusal is logged.
_ANSWER_SECONDS = 3.0
# The firmware stamps frames by the computer's clock, which jitters. Time follows that clock back
# only if it is so far behind that it must have been set.
_JITTER_NS, _CLOCK_SET_NS = 500_000_000, 60 * 10**9
# What a calibration or dummy frame covers of a data frame's time, with the firmware's settings.
_SHORT_FRAME = 0.25
_TOO_SLOW = (
    "processing fell %g s behind the KrakenSDR Suite, which cannot wait, so that backlog was "
    "discarded; select a narrower channel or a longer hop, or use a faster computer"
)
_OTHER_RING = (
    "at %.9g Hz the wideband KrakenSDR switches to another ring of antennas, so directions are "
    "wrong unless the array is that ring's; start again with its radius"
)


class RadioSettings(Settings):
    frequency: float | None = setting(None, "Tune the radio to this, in Hz.", live=True)
    gain_db: float | None = setting(None, "Set its gain to the step nearest to this.", live=True)

    def validate(self) -> None:
        object.__setattr__(self, "gain_db", self.for_tuner.checked().gain_db)

    @property
    def for_tuner(self) -> Setting:
        return Setting(self.frequency, self.gain_db)


class KrakenSource(Source):
    """Reads a KrakenSDR's Heimdall firmware or Suite V2 as `Snapshots`, and reconnects by itself.

    Parameters
    ----------
    address : str
        "HOST" or "HOST:PORT". The port is Heimdall's 5000 by default, and the Suite's is 8091.
    array : DiscreteArray
        Its ring is numbered clockwise.
    rate : float, optional
        Snapshots per second, for frames that state none.
    overflow
        As for `ZmqSource`. The Suite cannot wait: a backlog of 2 s is discarded, and counted.
    """

    emits = Snapshots
    adjustable = ("frequency", "gain_db")
    stop_timeout = LEAVING_SECONDS
    Settings = RadioSettings
    settings: RadioSettings

    def __init__(
        self,
        address: str,
        array: Array,
        *,
        rate: float | None = None,
        overflow: Overflow = "wait",
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        try:
            parts = urlsplit(address if "://" in address else f"tcp://{address}")
            self._address = parts.hostname or "127.0.0.1", parts.port or HEIMDALL_PORT
        except ValueError:
            raise InputError(f"{address!r} is not an address; write HOST or HOST:PORT") from None
        self._array, self._rate = array, Stream.of(array, rate).stated_rate
        self.overflow = checked_overflow(overflow)
        self._index = 0
        self._radio: Header | None = None
        """The first frame of the present connection."""
        self._tuner: Tuner | None = None

    def check_settings(self, settings: RadioSettings) -> None:
        if self._radio is None:
            raise InputError("the KrakenSDR is not connected; try again when it is")
        if self._being_tuned:
            raise InputError("the KrakenSDR has not answered the last change; try again")
        if not self._radio.from_suite:
            settings.for_tuner.check_for_heimdall()

    def apply_settings(self, names: Collection[str]) -> None:
        change = Setting(**{name: getattr(self.settings, name) for name in names})
        if (tuner := self._tune(change)) is not None:
            tuner.join(_ANSWER_SECONDS)
            if tuner.error:
                raise InputError(tuner.error)

    def _tune(self, setting: Setting) -> Tuner | None:
        if self._radio is None or setting == Setting():
            return None
        if not self._radio.from_suite:
            setting.check_for_heimdall()
        channels = self._radio.channels or self._array.channels
        self._tuner = Tuner(self._address, setting, channels, self._radio.from_suite)
        return self._tuner

    def generate(self) -> Iterator[Snapshots | Notice]:
        self._tuning, self._silence = Tuning(self._array, self._rate), SilenceWatch("the KrakenSDR")
        self._last: Header | None = None
        self._skipped: tuple[int, float] = 0, 0.0
        """The frames that came since then but were no use, and their length in data frames."""
        is_suite = self._address[1] == SUITE_PORT
        while not self.stopping:
            link = None
            try:
                with closing(KrakenLink(self._address)) as link:
                    yield from self._read(link)
            except OSError as error:
                self._radio, is_suite = None, is_suite or (link is not None and link.is_suite)
                if not self.stopping:
                    log.warning(_advice(error, link is not None, is_suite), *self._address, error)
            self.sleep_until(time.monotonic() + _RETRY_SECONDS)
            yield from self._silence.check()

    def _read(self, link: KrakenLink) -> Iterator[Snapshots | Notice]:
        flags, self._radio = ["gap"] * (self._last is not None), None
        asked_early = True  # Whether the coming frame was asked for before the radio was tuned.
        while not self.stopping:
            try:
                with self.waiting():
                    frame = link.receive(POLL_SECONDS)
            except InputError as error:
                self._skip(error)
                return  # A byte stream cannot find its place again, so begin a new one.
            if frame is not None and self._radio is None:
                self._radio = frame[0]
                self._tune(self.settings.for_tuner)
            if frame is not None and self._is_usable(header := frame[0], asked_early):
                self._place(header := self._as_tuned(header), reconnected="gap" in flags)
                flags += header.flags
                message = self._tuning.message(header.snapshots(frame[1]), self._index, flags)
                yield structs.replace(message, clipping_channels=header.clipping_channels)
                self._silence.heard(header.length / self._tuning.stream.rate)
                self._index, self._last, flags = self._index + header.length, header, []
            if frame is not None:
                asked_early = self._being_tuned
            yield from self._silence.check()

    @property
    def _being_tuned(self) -> bool:
        return self._tuner is not None and self._tuner.is_alive()

    def _is_usable(self, header: Header, asked_early: bool) -> bool:
        # What it hears until it has been tuned is not what was asked for.
        queued = header.from_suite and self._tuner and header.time_ms <= self._tuner.ended_ms
        tuning = asked_early or queued or self._being_tuned
        if tuning and abs(header.frequency - (self.settings.frequency or header.frequency)) > 1e3:
            header = replace(header, usable=False)
        if not header.usable:
            count, frames = self._skipped
            if self._last is None and not count:
                log.info("waiting for the KrakenSDR to calibrate its channels")
            self._skipped = count + 1, frames + (1 if header.holds_data else _SHORT_FRAME)
        elif header.channels != self._array.channels:
            if self._last is None:
                self._array.check_channels(header.channels)
            self._skip(f"a frame of {header.channels} channels")
        return header.usable and header.channels == self._array.channels

    def _as_tuned(self, header: Header) -> Header:
        """The Suite states its frequency in single precision, which is up to 256 Hz off."""
        asked = round(self.settings.frequency or 0)
        rounded = header.from_suite and int(np.float32(asked)) == header.frequency
        return replace(header, frequency=asked) if rounded else header

    def _place(self, header: Header, reconnected: bool) -> None:
        """Move the counter over whatever was missed, and set the tuning and the clock."""
        tuning, last, (count, frames) = self._tuning, self._last, self._skipped
        stated = header.rate or (SUITE_RATE if header.from_suite and not self._rate else None)
        rate, self._skipped = stated or tuning.stream.rate, (0, 0.0)
        began = header.time_ms * 10**6 - round(header.length * 1e9 / rate)
        if last is not None and (count or header.number != (last.number + 1) % 2**32):
            # Frames differ in length, so their stamps measure a break better than their number.
            stamped = (began - tuning.time_of(self._index)) / 1e9 * tuning.stream.rate
            unread = max(0, header.number - last.number - 1 - count)
            # The Suite's are all of one length, and stamped only as they arrive.
            counted = header.from_suite and not reconnected
            known = stamped >= 1 and last.time_ms and not counted
            missed = max(1, round(stamped if known else (frames + unread) * last.length))
            self._index += missed
            if header.from_suite and (unread or reconnected):
                self.count("lost", max(0, missed - count * last.length))
            if counted and unread:
                log.warning(_TOO_SLOW, BACKLOG_SECONDS)
        if last is not None and changes_ring(last.frequency, header.frequency):
            log.warning(_OTHER_RING, header.frequency)
        tuning.set_frequency(header.frequency)
        tuning.set_full_scale(header.datatype.full_scale)
        tuning.set_rate(stated, self._index)
        ahead = began - tuning.time_of(self._index)
        if began > 0 and (last is None or not -_CLOCK_SET_NS < ahead < _JITTER_NS):
            tuning.set_time(began, self._index)

    def _skip(self, reason: object) -> None:
        self.count("malformed")
        log.warning("skipped a malformed frame from the KrakenSDR: %s", reason)


def _advice(error: OSError, connected: bool, is_suite: bool) -> str:
    """A log message that takes the host, the port and the error."""
    if not connected:
        return "no KrakenSDR at %s:%d (%s); trying again. " + (
            "Check that the Suite is running"
            if is_suite
            else "Heimdall serves this port only with out_data_iface_type = eth"
        )
    if is_suite and isinstance(error, ConnectionError):
        return (
            "the KrakenSDR Suite at %s:%d closed the connection (%s); reconnecting. Unless it was "
            "stopped, this reader was too slow for its 190 Mbit/s: use a wired network or the "
            "Kraken's own computer, and stop other heavy programs"
        )
    return "lost the KrakenSDR at %s:%d (%s); reconnecting"
