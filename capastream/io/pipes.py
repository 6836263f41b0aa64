"""Samples from standard input and named pipes, which can be read only once and in order."""

import logging
import os
import selectors
import shutil
import tempfile
import time
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from capastream.arrays.array import Array
from capastream.errors import InputError
from capastream.io.alignment import common_capture
from capastream.io.audio import Expected
from capastream.io.datatypes import Datatype
from capastream.io.files import writing
from capastream.io.pipe_framing import PipeFraming
from capastream.io.raw import cut_short
from capastream.io.recording import Capture
from capastream.io.signatures import HEAD_BYTES, is_compressed, kind_by_content
from capastream.textfile import naming

log = logging.getLogger(__name__)

STDIN = Path("-")
_READ_BYTES = 1 << 20
_LAST_WORDS_SECONDS = 0.5
# One program may write every pipe, a block at a time, so those ahead must be drained meanwhile.
_AHEAD_BYTES = 256 << 20


def is_pipe(path: Path) -> bool:
    return path == STDIN or path.is_fifo() or path.is_char_device()


def display_name(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


class Spool:
    """A temporary copy of a file that came through a pipe, for formats that need to seek."""

    def __init__(self, pipe: Path) -> None:
        folder = tempfile.mkdtemp(prefix="capastream-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(folder, "stdin" if pipe == STDIN else pipe.name)
        with naming(display_name(pipe)), open(os.dup(0) if pipe == STDIN else pipe, "rb") as source:
            head = source.read(HEAD_BYTES)
            if not (kind_by_content(head) or is_compressed(head)):
                raise InputError(
                    "for raw samples, give `datatype=`, such as cf32_le, ci16_le or cu8"
                    if head
                    else "it is empty"
                )
            with writing(self.path), self.path.open("wb") as copy:
                copy.write(head)
                shutil.copyfileobj(source, copy)


class PipeReader:
    """One pipe with all the channels of `array`, or a pipe for each."""

    def __init__(self, paths: Sequence[Path], datatypes: Sequence[Datatype], array: Array) -> None:
        self._paths, self._channels = paths, array.channels // len(paths)
        self._framings = [
            PipeFraming(display_name(path), Expected(array, self._channels, datatype))
            for path, datatype in zip(paths, datatypes, strict=True)
        ]
        self._held = [bytearray() for _ in paths]
        self._open: dict[int, int] = {}
        self._snapshots = 0
        for number, path in enumerate(paths):
            with naming(path):
                # Without O_NONBLOCK, opening would wait for the writer and could not be stopped.
                flags = os.O_RDONLY | os.O_NONBLOCK
                self._open[number] = os.dup(0) if path == STDIN else os.open(path, flags)

    @property
    def ended(self) -> bool:
        return not self._open and not self._available()

    @property
    def capture(self) -> Capture:
        """What the pipes' headers state, which is known once a snapshot has come."""
        return common_capture([framing.capture for framing in self._framings])

    @property
    def full_scale(self) -> float | None:
        scales = {framing.full_scale for framing in self._framings}
        return scales.pop() if len(scales) == 1 else None

    @property
    def _sizes(self) -> list[int]:
        return [framing.datatype.size * self._channels for framing in self._framings]

    def read(self, most: int, timeout: float) -> np.ndarray:
        """Up to `most` snapshots; none if they have not come in `timeout` seconds."""
        wait = 0.0 if self._available() else timeout
        while self._available() < most and self._receive(wait):
            wait = 0.0
            if self._exhausted():
                break
        count, blocks = min(most, self._available()), []
        for held, framing, size in zip(self._held, self._framings, self._sizes, strict=True):
            datatype = framing.datatype
            parts = np.frombuffer(held[: count * size], datatype.part)
            blocks.append(datatype.samples(parts).reshape(count, self._channels))
            del held[: count * size]
        self._snapshots += count
        if self._exhausted():
            self._finish()
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def _available(self) -> int:
        return min(len(held) // size for held, size in zip(self._held, self._sizes, strict=True))

    def _exhausted(self) -> bool:
        """Whether some pipe has ended, and has no whole snapshot left."""
        return any(
            number not in self._open and len(held) < size
            for number, (held, size) in enumerate(zip(self._held, self._sizes, strict=True))
        )

    def _receive(self, timeout: float) -> bool:
        with selectors.PollSelector() as selector:
            for number, descriptor in self._open.items():
                if len(self._held[number]) < _AHEAD_BYTES // len(self._held):
                    selector.register(descriptor, selectors.EVENT_READ, number)
            ready = selector.select(timeout)
        for key, _ in ready:
            data = os.read(key.fd, _READ_BYTES)
            with naming(display_name(self._paths[key.data])):
                self._held[key.data] += self._framings[key.data].samples_in(data)
            if not data:
                os.close(self._open.pop(key.data))
        return bool(ready)

    def _finish(self) -> None:
        # The others end at about the same moment, unless they really are longer.
        deadline = time.monotonic() + _LAST_WORDS_SECONDS
        while self._open and (left := deadline - time.monotonic()) > 0 and self._receive(left):
            pass
        if len(self._held) == 1 and (spare := len(self._held[0])):
            name = display_name(self._paths[0])
            log.warning("%s", cut_short(name, self._snapshots, spare, self._channels))
        elif any(self._held):
            shortest = self._paths[int(np.argmin(list(map(len, self._held))))]
            log.warning(
                "%s ended after %d snapshots, so the rest of the other channels is left out",
                display_name(shortest),
                self._snapshots,
            )
        self._held = [bytearray() for _ in self._held]
        self.close()
