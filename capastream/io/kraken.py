"""The frames that a KrakenSDR's Heimdall firmware serves over TCP."""

import struct
from dataclasses import dataclass

import numpy as np

from capastream.errors import InputError
from capastream.io.recording import LATEST_SECONDS

HEADER_BYTES = 1024
MAX_PAYLOAD_BYTES = 256 << 20
FIRST_REQUEST, NEXT_REQUEST, LAST_REQUEST = b"streaming", b"IQDownload", b"q"
_SYNC_WORD, _VERSION, _DATA_FRAME = 0x2BF7B95A, 7, 0
# The fields that matter here, at their places in the firmware's aligned struct.
_FIELDS = struct.Struct("<II20xI8xQ8xQI4xQ4xI12xII128xII4xI768xI")


@dataclass(frozen=True)
class Header:
    channels: int
    frequency: int
    rate: int
    length: int
    time_ms: int
    """When the frame's last sample arrived."""
    number: int
    overdriven: bool
    holds_data: bool
    """As against a calibration or dummy frame."""
    usable: bool

    @property
    def payload_bytes(self) -> int:
        return 8 * self.channels * self.length

    def snapshots(self, payload: bytes | bytearray) -> np.ndarray:
        return np.ascontiguousarray(np.frombuffer(payload, "<c8").reshape(self.channels, -1).T)


def parse_header(data: bytes | bytearray) -> Header:
    sync, kind, channels, frequency, rate, length, time_ms, number, *rest = _FIELDS.unpack(data)
    bits, overdrive, delays_synced, phases_synced, noise_source, version = rest
    if sync != _SYNC_WORD:
        raise InputError("the frame has no sync word; is this Heimdall's IQ port, 5000?")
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
    return Header(*fields, bool(overdrive), holds_data, usable)
