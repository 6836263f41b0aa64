"""A recording that another program is still writing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from capastream.io.recording import Recording
from capastream.io.sigmf_meta import COLLECTION, META


class GrowingRecording:
    def __init__(self, reopen: Callable[[], Recording], files: Sequence[Path]) -> None:
        self._reopen, self._files = reopen, files
        self._states: list[tuple[int, int, int]] | None = None
        self._datasets: list[int] | None = None
        self._length = 0
        self.began_anew = False
        """Whether the last look found other samples in place of those seen before."""

    def look(self) -> Recording | None:
        """The recording as it is now, if it has changed."""
        try:
            found = [file.stat() for file in self._files]
        except FileNotFoundError:
            return None
        states = [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]
        if states == self._states:
            return None
        self._states = states
        # Samples are counted first, so that the metadata read after them describes them all.
        length, recording = self._reopen().length, self._reopen()
        length = min(length, recording.length)
        # Metadata is often rewritten under a new inode, while its samples carry on.
        datasets = [
            each.st_ino
            for file, each in zip(self._files, found, strict=True)
            if file.suffix.lower() not in (META, COLLECTION)
        ]
        self.began_anew = length < self._length or datasets != (self._datasets or datasets)
        self._length, self._datasets = length, datasets
        captures = [capture for capture in recording.captures if capture.row <= length]
        return replace(recording, length=length, captures=captures)
