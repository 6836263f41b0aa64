import logging
import math
import time
from os import PathLike
from pathlib import Path
from typing import Literal

from capastream.blocks.fixes import Fixes
from capastream.blocks.sinks._fix_history import FixHistory
from capastream.errors import InputError
from capastream.io import maps
from capastream.io.files import check_output, save
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

FORMATS = {"geojson": maps.geojson, "kml": maps.kml}
# The most of its time that it spends on writing, however large the map grows.
_WRITING_SHARE = 0.1


class MapSink(Block):
    """A sink that keeps a file of the stations, their bearings, and the fixes with 95 % ellipses.

    The file is replaced whole, at most once a second, so a map can read it at any time. It keeps
    the route of each station that moves, and the last 2000 fixes that have ended. It is first
    written when there is a usable station, so a run that is refused changes no file.

    Parameters
    ----------
    path : path
    kind : "geojson" or "kml", optional
        By default KML if the name ends in ".kml".
    overwrite : bool
        Whether to replace a file that is there.
    """

    accepts = Fixes
    stop_timeout = 5.0

    def __init__(
        self,
        path: str | PathLike[str],
        kind: Literal["geojson", "kml"] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        self._path, self._overwrite = Path(path), overwrite
        self._kind = kind or ("kml" if self._path.suffix.lower() == ".kml" else "geojson")
        if self._kind not in FORMATS:
            raise InputError(f"a map is 'geojson' or 'kml', not {kind!r}")
        self.written_paths = [self._path]
        self._history = FixHistory()
        self._begun, self._due = False, -math.inf

    def start(self) -> None:
        check_output(self._path, self._overwrite)

    def work(self, message: Fixes) -> None:
        self._history.add(message)
        self._begun = self._begun or _is_worth_a_map(message)
        if self._begun and (began := time.monotonic()) >= self._due:
            try:
                self._write()
            except (OSError, InputError) as error:  # A full disk must not stop the fixes.
                self.count("lost")
                log.warning("cannot write the map: %s", error)
            self._due = began + max(1.0, (time.monotonic() - began) / _WRITING_SHARE)

    def finish(self) -> None:
        # A graph that fails is stopping too.
        if self._begun or not self.stopping:
            self._write()

    def _write(self) -> None:
        if (latest := self._history.latest) is not None:
            features = self._history.picture(latest).features()
            save(self._path, FORMATS[self._kind](features), overwrite=True)


def _is_worth_a_map(message: Fixes) -> bool:
    """Whether it shows that the run will not be refused for want of a place or a heading."""
    if message.fixes or message.ambiguous or any(each.bearings_deg for each in message.stations):
        return True
    return bool(message.stations) and all(each.reason == "no_data" for each in message.left_out)
