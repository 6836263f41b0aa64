"""Tells a container from raw samples by its first bytes.

A header that is read as samples shifts every channel onto another node, and the direction then
comes out wrong with a good fit. Each signature is long enough not to occur in samples by chance.
"""

import logging
import re
import zlib
from typing import Literal

from capastream.errors import InputError
from capastream.io import kraken

log = logging.getLogger(__name__)

Kind = Literal["raw", "SigMF", ".npy", ".npz", ".mat", "MATLAB 7.3", "HDF5", "sound", ".iqf"]
HEAD_BYTES = 520
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\x03\x04"
_SOUND = re.compile(
    rb"""(?sx)
      (RIFF|RIFX|RF64|BW64) .{4} WAVE
    | riff \x2e\x91\xcf\x11     # Wave64
    | fLaC . \0\0\x22           # Its first block is 34 bytes of stream information.
    | FORM .{4} AIF[FC]
    | \.snd \0\0                # Sun AU
    | caff \0\x01
    | OggS \0
    | NIST_1A
    """
)
_COMPRESSED = re.compile(rb"(?s)\xfd7zXZ\0|BZh.1AY&SY|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18")
_UNSUPPORTED = {
    "GNU Radio's File Meta Sink": re.compile(rb"(?s)[\x07\x09]\x07\x02\0.{0,150}rx_rate"),
    "a MIDAS BLUE file": re.compile(rb"BLUE(EEEI|IEEE)"),
    "a packet capture": re.compile(rb"\xd4\xc3\xb2\xa1\x02\0|\x4d\x3c\xb2\xa1\x02\0|\n\r\r\n"),
    "a Rohde & Schwarz waveform": re.compile(rb"\{TYPE: ?SM"),
    "a TDMS file": re.compile(rb"TDSm"),
    "a FITS file": re.compile(rb"SIMPLE  ="),
}


def kind_by_content(head: bytes) -> Kind | None:
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith(_HDF5) or head[512:].startswith(_HDF5):
        return "MATLAB 7.3" if head.startswith(b"MATLAB") else "HDF5"
    if head.startswith(b"MATLAB"):
        return ".mat"
    if head.startswith(kraken.MARK):
        return ".iqf"
    if _SOUND.match(head):
        return "sound"
    return "SigMF" if head[257:].startswith(b"ustar") else None


def is_compressed(head: bytes) -> bool:
    if not head.startswith(b"\x1f\x8b\x08"):
        return head.startswith(_ZIP) or bool(_COMPRESSED.match(head))
    try:  # Three bytes do occur by chance.
        zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
    except zlib.error:
        return False
    return True


def check_headerless(head: bytes, name: object, channels: int, cure: str) -> None:
    """Refuse to take a container as raw samples. `cure` is for one that can be read otherwise."""
    if kind := kind_by_content(head):
        raise InputError(f"holds a whole {kind} file, and not raw samples; {cure}")
    if head.startswith(_ZIP):
        raise InputError(f"holds a whole .npz or zip file, and not raw samples; {cure}")
    if is_compressed(head):
        raise InputError("is compressed, and not raw samples; unpack it, as with `zcat FILE | …`")
    if writer := _unsupported(head):
        if channels > 1:
            raise InputError(
                f"begins with the header of {writer}, which would shift the channels; "
                "convert it to SigMF or to raw samples"
            )
        log.warning("%s begins with the header of %s, which is read as samples", name, writer)


def _unsupported(head: bytes) -> str | None:
    if len(head) >= 32 and zlib.crc32(head[:28]).to_bytes(4, "little") == head[28:32]:
        return "SDRangel's .sdriq"
    return next((name for name, pattern in _UNSUPPORTED.items() if pattern.match(head)), None)
