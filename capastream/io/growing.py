"""A recording that another program is still writing, and may rotate or overwrite."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from capastream.io.recording import Recording
from capastream.io.sigmf_meta import COLLECTION, META

# How many snapshots are compared to tell a file that has grown from one that was overwritten.
_PROBES = 32


class GrowingRecording:
    """Keeps the files open, so that what is appended just before a rename can still be read."""

    def __init__(
        self,
        reopen: Callable[[Sequence[Path]], Recording],
        paths: Sequence[Path],
        files: Sequence[Path],
    ) -> None:
        self._reopen, self._paths, self._files = reopen, paths, files
        self._held: dict[Path, BinaryIO] = {}
        self._seen: dict[str, list[tuple[int, int, int]]] = {}
        self._length = 0
        self._probes: dict[int, bytes] = {}
        self.began_anew = False
        """Whether the last look found other samples in place of those seen before."""

    def look(self) -> Recording | None:
        """The recording as it is now, if it has changed."""
        # Metadata is often rewritten under a new inode, while its samples carry on.
        datasets = [file for file in self._held if file.suffix.lower() not in (META, COLLECTION)]
        moved = [file for file in datasets if not self._is_still_named(file)]
        if not moved:
            return self._look_at_named(replaced=False)
        if self._has_changed("held", [os.fstat(file.fileno()) for file in self._held.values()]):
            return self._take(self._open_held(), replaced=False)
        # One node's new file does not belong with another's old one.
        return self._look_at_named(replaced=True) if moved == datasets else None

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()

    def _is_still_named(self, file: Path) -> bool:
        try:
            return os.path.samestat(file.stat(), os.fstat(self._held[file].fileno()))
        except FileNotFoundError:
            return False

    def _has_changed(self, which: str, found: list[os.stat_result]) -> bool:
        before = self._seen.get(which)
        self._seen[which] = [(each.st_ino, each.st_size, each.st_ctime_ns) for each in found]
        return self._seen[which] != before

    def _look_at_named(self, replaced: bool) -> Recording | None:
        try:
            found = [file.stat() for file in self._files]
            if not self._has_changed("named", found):
                return None
            recording = self._open(self._paths)
            # A writer may go on with the old file until it begins the new one.
            if replaced and not recording.length:
                return None
            opened: dict[Path, BinaryIO] = {file: file.open("rb") for file in self._files}
        except FileNotFoundError:
            return None
        inodes = [os.fstat(file.fileno()).st_ino for file in opened.values()]
        if inodes != [each.st_ino for each in found]:  # It was renamed meanwhile.
            for file in opened.values():
                file.close()
            return None
        self.close()
        self._held = opened
        self._seen.pop("held", None)
        return self._take(recording, replaced)

    def _open_held(self) -> Recording:
        """The readers take paths, so the open files are given their old names in another folder."""
        with tempfile.TemporaryDirectory(prefix="capastream-") as folder:

            def mirrored(path: Path) -> Path:
                return Path(folder + os.path.abspath(path))

            for path, file in self._held.items():
                mirrored(path).parent.mkdir(parents=True, exist_ok=True)
                mirrored(path).symlink_to(f"/dev/fd/{file.fileno()}")
            return self._open(list(map(mirrored, self._paths)))

    def _open(self, paths: Sequence[Path]) -> Recording:
        # Samples are counted first, so that the metadata read after them describes them all.
        length, recording = self._reopen(paths).length, self._reopen(paths)
        length = min(length, recording.length)
        captures = [capture for capture in recording.captures if capture.row <= length]
        return replace(recording, length=length, captures=captures)

    def _take(self, recording: Recording, replaced: bool) -> Recording:
        def snapshot(row: int) -> bytes:
            return recording.read(row, row + 1).tobytes()

        self.began_anew = (
            replaced
            or recording.length < self._length
            or any(snapshot(row) != before for row, before in self._probes.items())
        )
        rows = np.linspace(0, recording.length - 1, min(_PROBES, recording.length))
        self._length, self._probes = recording.length, {int(r): snapshot(int(r)) for r in rows}
        return recording
