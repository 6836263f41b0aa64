"""The frames that a KrakenSDR's Heimdall firmware, and its Suite V2, serve over TCP."""

import struct
from dataclasses import dataclass

import numpy as np

from capastream.errors import InputError
from capastream.io.datatypes import Datatype
from capastream.io.recording import LATEST_SECONDS

HEADER_BYTES = 1024
MAX_PAYLOAD_BYTES = 256 << 20
FIRST_REQUEST, NEXT_REQUEST, LAST_REQUEST = b"streaming", b"IQDownload", b"q"
_SYNC_WORD, _VERSION, _DATA_FRAME = 0x2BF7B95A, 7, 0
# The fields that matter here, at their places in the firmware's aligned struct.
_FIELDS = struct.Struct("<II20xI8xQ8xQI4xQ4xI12xII128xII4xI768xI")
MARK = struct.pack("<I", _SYNC_WORD)
HEIMDALL_PORT, SUITE_PORT = 5000, 8091
SUITE_MARK, SUITE_RATE = b"MCHQ", 2_400_000
_SUITE_FIELDS = struct.Struct(">4x7I")
SUITE_START_BYTES = _SUITE_FIELDS.size
_SUITE_CONVERGED, _SUITE_STALE, _SUITE_MOST_CHANNELS = 4, 0x200, 32
_FLOATS, _BYTES = Datatype.named("cf32_le"), Datatype.named("cu8")


@dataclass(frozen=True)
class Header:
    channels: int
    frequency: int
    rate: int
    length: int
    time_ms: int
    """When the frame's last sample arrived."""
    number: int
    overdriven: int
    """Bit n is set if channel n clipped."""
    holds_data: bool
    """As against a calibration or dummy frame."""
    usable: bool
    from_suite: bool = False
    stale: bool = False
    """Whether the radio doubts its own calibration."""

    @property
    def datatype(self) -> Datatype:
        return _BYTES if self.from_suite else _FLOATS

    @property
    def flags(self) -> list[str]:
        return ["clipping"] * bool(self.overdriven) + ["stale_calibration"] * self.stale

    @property
    def clipping_channels(self) -> list[int]:
        return [channel for channel in range(self.channels) if self.overdriven >> channel & 1]

    @property
    def payload_bytes(self) -> int:
        return self.datatype.size * self.channels * self.length

    def snapshots(self, payload: bytes | bytearray) -> np.ndarray:
        parts = np.frombuffer(payload, self.datatype.part).reshape(self.channels, -1)
        return np.ascontiguousarray(self.datatype.samples(parts).T)


def parse_header(data: bytes | bytearray) -> Header:
    sync, kind, channels, frequency, rate, length, time_ms, number, *rest = _FIELDS.unpack(data)
    bits, overdrive, delays_synced, phases_synced, noise_source, version = rest
    if sync != _SYNC_WORD:
        raise InputError(
            "the frame has no sync word; is this Heimdall's port 5000, or the Suite's 8091?"
        )
    if version != _VERSION:
        raise InputError(f"header version {version}, but only {_VERSION} is known")
    if length and bits != 32:
        raise InputError(f"{bits}-bit samples, but only 32-bit floats are known")
    if 8 * channels * length > MAX_PAYLOAD_BYTES:
        raise InputError(f"a frame of {channels} × {length} samples is over the size limit")
    if time_ms >= LATEST_SECONDS * 1000:
        raise InputError(f"the time stamp, {time_ms} ms, is absurd")
    holds_data = kind == _DATA_FRAME
    usable = holds_data and delays_synced and phases_synced and not noise_source
    usable = bool(usable and length and channels)
    fields = channels, frequency, rate, length, time_ms, number
    return Header(*fields, overdrive, holds_data, usable)


def suite_header_bytes(start: bytes | bytearray) -> int:
    """From a frame's first `SUITE_START_BYTES`."""
    if not start.startswith(SUITE_MARK):
        raise InputError("the frame does not begin with the Suite's mark")
    channels, length, *_ = _SUITE_FIELDS.unpack(start)
    if not 0 < channels <= _SUITE_MOST_CHANNELS or 2 * channels * length > MAX_PAYLOAD_BYTES:
        raise InputError(f"a frame of {channels} × {length} samples is outside the limits")
    return SUITE_START_BYTES + 8 * channels


def parse_suite_header(data: bytes | bytearray, number: int, time_ms: int) -> Header:
    """Its frames have no number, time or rate of their own."""
    channels, length, state, noise_source, _, _, retuning = _SUITE_FIELDS.unpack_from(data)
    tunings = np.frombuffer(data, "<f4", offset=SUITE_START_BYTES)[::2]
    # In a wideband scan, each channel is tuned to a frequency of its own.
    tuned = bool(0 < tunings[0] < 1e12 and (tunings == tunings[0]).all())
    usable = tuned and state & 0xFF == _SUITE_CONVERGED and not (noise_source or retuning)
    fields = channels, int(tunings[0]) if tuned else 0, 0, length, time_ms, number
    return Header(*fields, 0, True, usable and length > 0, True, bool(state & _SUITE_STALE))
