import logging
import math
import os
import time
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from capastream.blocks.fixes import Fixes
from capastream.errors import InputError
from capastream.io import maps
from capastream.io.files import save
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

FORMATS = {"geojson": maps.geojson, "kml": maps.kml}
_MOST_ENDED = 200


def map_features(message: Fixes, ended: list[dict[str, Any]]) -> list[maps.Feature]:
    now: Any = message.to_dict()
    fixes = [fix | {"time": message.time} for fix in now["fixes"] + now["ambiguous"]]
    return maps.features(fixes + ended, now["stations"])


class MapSink(Block):
    """A sink that keeps a file of the stations, their bearings, and the fixes with 95 % ellipses.

    The file is replaced whole, at most once a second, so a map can read it at any time. It keeps
    the last 200 fixes that have ended, where they were last.

    Parameters
    ----------
    path : path
    kind : "geojson" or "kml", optional
        By default KML if the name ends in ".kml".
    overwrite : bool
        Whether to replace a file that is there.
    """

    accepts = Fixes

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
        self._writes = [self._path]
        self._latest: Fixes | None = None
        self._ended: dict[int | None, dict[str, Any]] = {}
        self._written = -math.inf

    def start(self) -> None:
        """A map that is there stays until there is something to put in its place."""
        if not (self._overwrite and self._path.is_file()):
            save(self._path, FORMATS[self._kind]([]), self._overwrite)

    def work(self, message: Fixes) -> None:
        # One that has become ambiguous has not ended, and may have been a ghost.
        before: Any = self._latest.to_dict() if self._latest else {"fixes": []}
        for fix in before["fixes"]:
            if fix["state"] == "coasting":
                self._ended[fix["id"]] = fix | {"state": "ended", "time": before["time"]}
        for number in [*(fix.id for fix in message.fixes), *list(self._ended)[:-_MOST_ENDED]]:
            self._ended.pop(number, None)
        self._latest = message
        if time.monotonic() - self._written >= 1:
            try:
                self.finish()
            except (OSError, InputError) as error:  # A full disk must not stop the fixes.
                self.count("lost")
                log.warning("cannot write the map: %s", error)

    def finish(self) -> None:
        if self._latest is None:
            return
        self._written = time.monotonic()
        data = FORMATS[self._kind](map_features(self._latest, list(self._ended.values())))
        if not self._path.is_file():
            save(self._path, data, overwrite=True)
            return
        target = self._path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            save(draft, data, overwrite=True)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
