"""Writes SigMF that opens whenever the writing stops.

The metadata is complete before the samples it describes are written, and is replaced atomically.
"""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from sigmf import SigMFFile

from capastream.arrays.array import Array
from capastream.arrays.spec import describe
from capastream.errors import InputError
from capastream.io.files import create
from capastream.io.recording import Capture
from capastream.io.sigmf_reader import DATA, META, VERSION

# Smaller times count from the stream's start, and are no date.
_YEAR_2001_NS = 978_307_200 * 10**9


def sigmf_paths(path: Path) -> tuple[Path, Path]:
    stem = path.name.removesuffix(META).removesuffix(DATA).removesuffix(".sigmf")
    return path.with_name(stem + META), path.with_name(stem + DATA)


class SigmfWriter:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self.meta_path, self._data_path = sigmf_paths(path)
        if self.meta_path.exists() and not overwrite:
            raise InputError(
                f"{self.meta_path}: already exists; choose another name, or pass --overwrite"
            )
        self._file = create(self._data_path, overwrite)
        self.meta_path.unlink(missing_ok=True)
        self._meta: dict[str, Any] = {}
        self.rows = 0

    def begin(self, array: Array, capture: Capture) -> None:
        """Start a capture at the present row."""
        if not self._meta:
            self._meta = _metadata(array, capture.rate)
        entry: dict[str, Any] = {
            "core:sample_start": self.rows,
            "core:global_index": capture.index,
            "core:frequency": array.frequency,
            "capastream:time_ns": capture.time_ns,
            "capastream:rate": capture.rate,
            "capastream:flags": capture.flags or None,
        }
        if capture.time_ns is not None and _YEAR_2001_NS < capture.time_ns < 1 << 63:
            seconds, nanoseconds = divmod(capture.time_ns, 10**9)
            date = datetime.fromtimestamp(seconds, UTC)
            entry["core:datetime"] = f"{date:%Y-%m-%dT%H:%M:%S}.{nanoseconds:09d}Z"
        self._meta["captures"].append(
            {key: value for key, value in entry.items() if value is not None}
        )
        draft = self.meta_path.with_name(self.meta_path.name + ".part")
        try:
            draft.write_bytes(msgspec.json.format(msgspec.json.encode(self._meta)))
            os.replace(draft, self.meta_path)
        finally:
            draft.unlink(missing_ok=True)

    def append(self, samples: np.ndarray) -> None:
        self._file.write(np.ascontiguousarray(samples, "<c8").data)
        self._file.flush()
        self.rows += len(samples)

    def close(self) -> None:
        self._file.close()
        if not self._meta:
            self._data_path.unlink(missing_ok=True)


def _metadata(array: Array, rate: float | None) -> dict[str, Any]:
    info = {
        "core:datatype": "cf32_le",
        "core:num_channels": array.channels,
        "core:recorder": "capastream",
        "core:extensions": [{"name": "capastream", "version": f"{VERSION}.0.0", "optional": True}],
        "capastream:version": VERSION,
        "capastream:array": msgspec.json.decode(msgspec.json.encode(describe(array))),
    }
    recording = SigMFFile(global_info=info | ({} if rate is None else {"core:sample_rate": rate}))
    recording.validate()
    return dict(recording.ordered_metadata())
