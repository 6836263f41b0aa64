"""Writes SigMF that opens whenever the writing stops.

A capture is in the metadata before its samples are written. Captures come last in that file, so
each new one is written over the closing brackets, and costs the same however many there are.
"""

import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from sigmf import SigMFFile

from capastream.arrays.array import Array
from capastream.arrays.spec import describe
from capastream.errors import InputError
from capastream.io import sigmf_places as places
from capastream.io import sigmf_spatial as spatial
from capastream.io.files import create, writing
from capastream.io.recording import Capture, is_date
from capastream.io.sigmf_meta import VERSION, sigmf_paths

# A larger array's geometry, repeated in each capture, would swamp the metadata.
_FEW_CHANNELS = 16
_ENDING = b"\n  ]\n}\n"


class SigmfWriter:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self.meta_path, self._data_path = sigmf_paths(path)
        if self.meta_path.exists() and not overwrite:
            raise InputError(
                f"{self.meta_path}: already exists; choose another name, or pass `overwrite=True`"
            )
        self._file = create(self._data_path, overwrite)
        self.meta_path.unlink(missing_ok=True)
        self._ending_at: int | None = None
        self.rows = 0

    def begin(self, array: Array, capture: Capture, full_scale: float | None, real: bool) -> None:
        """Start a capture at the present row."""
        fields = _capture_fields(array, capture, self.rows)
        if real or not array.tuned:
            del fields["core:frequency"]
        if self._ending_at is None or array.channels <= _FEW_CHANNELS:
            fields["spatial:element_geometry"] = spatial.element_geometry(array)
        entry = msgspec.json.encode({key: v for key, v in fields.items() if v is not None})
        with writing(self.meta_path):
            if self._ending_at is None:
                self._write_first(_global_fields(array, capture.rate, full_scale, real), entry)
            else:
                self._write_next(self._ending_at, b",\n    " + entry)

    def append(self, samples: np.ndarray) -> None:
        with writing(self._data_path):
            stored = "<c8" if np.iscomplexobj(samples) else "<f4"
            self._file.write(np.ascontiguousarray(samples, stored).data)
            self._file.flush()
        self.rows += len(samples)

    def close(self) -> None:
        with suppress(OSError):  # Only what `append` has already failed to write can be left.
            self._file.close()
        if self._ending_at is None:
            self._data_path.unlink(missing_ok=True)

    def _write_first(self, fields: dict[str, Any], entry: bytes) -> None:
        text = msgspec.json.format(msgspec.json.encode({"global": fields, "annotations": []}))
        text = text.removesuffix(b"\n}") + b',\n  "captures": [\n    ' + entry
        draft = self.meta_path.with_name(self.meta_path.name + ".part")
        try:
            draft.write_bytes(text + _ENDING)
            os.replace(draft, self.meta_path)
        finally:
            draft.unlink(missing_ok=True)
        self._ending_at = len(text)

    def _write_next(self, place: int, text: bytes) -> None:
        with self.meta_path.open("r+b") as file:
            # Blanks claim the room first, so that a full disk leaves the JSON whole.
            file.seek(place + len(_ENDING))
            file.write(b" " * len(text))
            file.flush()
            file.seek(place)
            file.write(text + _ENDING)
        self._ending_at = place + len(text)


def _capture_fields(array: Array, capture: Capture, row: int) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "core:sample_start": row,
        "core:global_index": capture.index,
        "core:frequency": array.frequency,
        "capastream:time_ns": capture.time_ns,
        "capastream:rate": capture.rate,
        "capastream:flags": capture.flags or None,
        "capastream:masked": capture.masked or None,
        "capastream:stalled": capture.stalled or None,
        "capastream:outage": capture.outage or None,
        "spatial:aperture_azimuth": array.heading_deg,
        "core:geolocation": places.geolocation(array),
    }
    if capture.position is not None:
        fields |= places.position_fields(capture.position)
    if capture.time_ns is not None and is_date(capture.time_ns) and capture.time_ns < 1 << 63:
        seconds, nanoseconds = divmod(capture.time_ns, 10**9)
        date = datetime.fromtimestamp(seconds, UTC)
        fields["core:datetime"] = f"{date:%Y-%m-%dT%H:%M:%S}.{nanoseconds:09d}Z"
    return fields


def _global_fields(
    array: Array, rate: float | None, full_scale: float | None, real: bool
) -> dict[str, Any]:
    versions = {"capastream": f"{VERSION}.2.0", "spatial": spatial.VERSION}
    fields = {
        "core:datatype": "rf32_le" if real else "cf32_le",
        "core:num_channels": array.channels,
        "core:sample_rate": rate,
        "core:recorder": "capastream",
        "core:geolocation": places.geolocation(array),
        "core:extensions": [
            {"name": name, "version": version, "optional": True}
            for name, version in versions.items()
        ],
        "spatial:num_elements": array.channels,
        "spatial:channel_index": 0,
        "capastream:version": VERSION,
        "capastream:array": msgspec.json.decode(msgspec.json.encode(describe(array))),
        "capastream:full_scale": full_scale,
    }
    recording = SigMFFile(global_info={key: v for key, v in fields.items() if v is not None})
    recording.validate()
    return dict(recording.ordered_metadata()["global"])
