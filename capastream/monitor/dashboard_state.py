"""What the dashboard shows, kept so that a browser can ask for it at any time."""

import base64
import time
from collections import deque
from typing import Any

import numpy as np

from capastream.blocks.messages import Stream, Update
from capastream.blocks.sinks.table import detection_of, quality_texts, remarks
from capastream.dsp.common.results import Track
from capastream.dsp.simulation.scene import Scene
from capastream.monitor.sky_image import SkyImage

_MAP_PIXELS = 181
_HISTORY_SECONDS = 0.1
_HISTORY_POINTS = 600


def _details(track: Track, update: Update) -> tuple[str, str]:
    """Its fit and remarks, as the table has them."""
    detection = detection_of(track, update.detections)
    return quality_texts(detection)[1], "; ".join(remarks(track, detection)).replace("+-", "±")


class DashboardState:
    """The stream's thread calls `post`, which only keeps references. The server's does the rest."""

    def __init__(self, scene: Scene | None) -> None:
        self._scene = scene
        self._latest: tuple[Update, float, float] | None = None
        self._with_spectrum: Update | None = None
        self._history: deque[tuple[int, float, list[tuple[Any, ...]]]] = deque(
            maxlen=_HISTORY_POINTS
        )
        self._count = 0
        self._kept_at = -_HISTORY_SECONDS
        self._map: tuple[Stream, SkyImage] | None = None
        self._picture: tuple[Update, dict[str, Any]] | None = None

    def post(self, update: Update) -> None:
        now = time.monotonic()
        self._latest = update, now, (time.time_ns() - update.arrived_ns) / 1e6
        if update.spectrum is not None:
            self._with_spectrum = update
        if now - self._kept_at >= _HISTORY_SECONDS and "stalled" not in update.flags:
            self._count, self._kept_at = self._count + 1, now
            places = [
                (t.id, t.azimuth_deg, t.elevation_deg)
                for t in update.tracks
                if t.state == "confirmed"
            ]
            self._history.append((self._count, update.time, places))

    def view(self, after: int) -> dict[str, Any]:
        """The present, and the history that follows its point number `after`."""
        if self._latest is None:
            return {"update": None, "history": []}
        update, posted, latency_ms = self._latest
        return {
            "update": update.to_dict(),
            "details": [_details(track, update) for track in update.tracks],
            "age": time.monotonic() - posted,
            "latency_ms": latency_ms,
            "nodes": update.stream.array.nodes,
            "frequency": update.stream.array.frequency,
            "eigenvalues_db": update.eigenvalues_db,
            "threshold_db": update.threshold_db,
            "truth": self._scene.truth(update.time) if self._scene else [],
            "spectrum": self._spectrum(),
            "history": [point for point in self._history.copy() if point[0] > after],
        }

    def _spectrum(self) -> dict[str, Any] | None:
        if (update := self._with_spectrum) is None or update.spectrum is None:
            return None
        if self._picture is None or self._picture[0] is not update:
            if self._map is None or self._map[0] != update.stream:
                self._map = update.stream, SkyImage(update.stream.array, _MAP_PIXELS)
            levels = self._map[1].render(update.spectrum)
            # The square root shows a beam's skirts, which MUSIC keeps close to the floor.
            top = max(3.0, float(levels.max()))
            pixels = (255 * np.sqrt(np.maximum(levels, 0) / top)).astype(np.uint8)
            self._picture = (
                update,
                {"size": _MAP_PIXELS, "top_db": top, "pixels": base64.b64encode(pixels).decode()},
            )
        return self._picture[1]
