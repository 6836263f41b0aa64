"""WAV and FLAC, and whatever else libsndfile reads."""

import re
from pathlib import Path

import numpy as np

from capastream.errors import InputError
from capastream.io.recording import Capture, Recording

SUFFIXES = ".wav", ".flac", ".rf64", ".w64"


def is_audio(head: bytes) -> bool:
    wave = head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:].startswith(b"WAVE")
    # FLAC's first block is 34 bytes of stream information.
    return wave or (head.startswith(b"fLaC") and head[5:].startswith(b"\0\0\x22"))


def open_audio(path: Path) -> Recording:
    import soundfile

    try:
        file = soundfile.SoundFile(path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"truncated, or not a sound file ({error.error_string})") from None

    def read(start: int, stop: int) -> np.ndarray:
        try:
            file.seek(start)
            samples = file.read(stop - start, "float32", always_2d=True)
        except soundfile.LibsndfileError:
            samples = np.empty(0)
        if len(samples) < stop - start:
            raise InputError(f"{path} is damaged or truncated after snapshot {start}")
        return samples

    bits = re.fullmatch(r"PCM_[SU]?(\d+)", file.subtype)
    # The library mends a length that is too great, and says so only in its log.
    short = re.search(r"^data : \d+ \(should be", file.extra_info, re.MULTILINE)
    return Recording(
        None,
        file.channels,
        file.frames,
        read,
        [Capture(rate=float(file.samplerate))],
        full_scale=1 - 2.0 ** (1 - min(int(bits[1]), 24)) if bits else None,
        warnings=[f"{path} is truncated: reading its {file.frames} whole snapshots"] * bool(short),
        real=True,
    )
