"""What the dashboard shows, kept so that a browser can ask for it at any time."""

import base64
import time
from collections import deque
from typing import Any

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.blocks.messages import Stream, Update
from capastream.blocks.sinks.table import frequency_text, quality_texts, remarks
from capastream.dsp.common.results import Track
from capastream.dsp.manifold.grid import rings
from capastream.dsp.simulation.scene import Scene
from capastream.monitor.condition import REFILLING, Condition
from capastream.monitor.sky_image import SkyImage, SkySamples, only_elevation
from capastream.runtime.flowgraph import Flowgraph

_MAP_PIXELS = 181
_BAND_COLUMNS = 512
_HISTORY_SECONDS = 0.1
_HISTORY_POINTS = 600


def _details(track: Track, update: Update) -> tuple[str, ...]:
    """Its frequency, SNR, fit and remarks, as the table has them."""
    detection = update._detection_of(track)
    notes = "; ".join(remarks(track, detection, update._compass)).replace("+-", "±")
    return frequency_text(track), *quality_texts(detection), notes


def _band(update: Update) -> dict[str, Any] | None:
    """With the highest of the bins that share a column, so that no narrow signal is lost."""
    if (band := update.band) is None:
        return None
    count = len(band.levels_db)
    starts = np.unique(np.arange(_BAND_COLUMNS) * count // _BAND_COLUMNS)
    levels = np.maximum.reduceat(band.levels_db, starts).astype(float).round(1).tolist()
    edges = {"low": band.low_hz, "high": band.high_hz, "centre": band.centre_hz}
    return edges | {"levels": levels, "stop": update.stop}


def _outline(array: Array, azimuth: float, elevation: float) -> list[tuple[float, float]]:
    """The azimuths and elevations round a beam, at half a beamwidth from its centre."""
    sky = array.sky
    ring = rings(sky, sky.points(unit_vectors([azimuth], [elevation])), np.array([0.5]))[0, 0]
    return list(np.transpose(angles_deg(sky.directions(ring))).round(2).tolist())


def _samples_of(stream: Stream) -> SkySamples:
    """A map of the sky; or where only azimuth varies, each degree of that from −180."""
    if (elevation := only_elevation(stream.array)) is None:
        return SkyImage(stream.array, _MAP_PIXELS)
    return SkySamples(stream.array, unit_vectors(np.arange(-180, 181), elevation))


class DashboardState:
    """The stream's thread calls `post`, which only keeps references. The server's does the rest."""

    def __init__(self, graph: Flowgraph, scene: Scene | None) -> None:
        self._scene, self._condition = scene, Condition(graph)
        self._latest: tuple[Update, float, float] | None = None
        self._with_spectrum: Update | None = None
        self._history: deque[tuple[int, float, list[tuple[Any, ...]]]] = deque(
            maxlen=_HISTORY_POINTS
        )
        self._count = 0
        self._kept_at = -_HISTORY_SECONDS
        self._map: tuple[Stream, SkySamples] | None = None
        self._picture: tuple[Update, dict[str, Any]] | None = None

    def post(self, update: Update) -> None:
        now = time.monotonic()
        self._condition.post(update)
        self._latest = update, now, (time.time_ns() - update.arrived_ns) / 1e6
        if update.spectrum is not None:
            self._with_spectrum = update
        if now - self._kept_at >= _HISTORY_SECONDS and "stalled" not in update.flags:
            self._count, self._kept_at = self._count + 1, now
            places = [
                (t.id, t.azimuth_deg, t.elevation_deg, t.bearing_deg)
                for t in update.tracks
                if t.state == "confirmed"
            ]
            self._history.append((self._count, update.time, places))

    def view(self, after: int) -> dict[str, Any]:
        """The present, and the history that follows its point number `after`."""
        if self._latest is None:
            return {"update": None, "history": []}
        update, posted, latency_ms = self._latest
        array, status = update.stream.array, self._condition.status(update)
        return {
            "update": update.to_dict(),
            "condition": status,
            "superseded": status is REFILLING,
            "notes": self._condition.notes(update),
            "details": [_details(track, update) for track in update.tracks],
            "age": time.monotonic() - posted,
            "latency_ms": latency_ms,
            "nodes": array.nodes,
            "chains": array.combiner and array.receivers,
            "beams": [_outline(array, *beam) for beam in update.beams],
            "frequency": array.frequency,
            "heading": update.station.heading_deg
            if update.station and array.sky.has_azimuth
            else None,
            "azimuth_only": only_elevation(array) is not None,
            "mirror": None if array.sky.has_elevation else float(angles_deg(array.sky.axes[0])[0]),
            "band": self._with_spectrum and _band(self._with_spectrum),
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
                self._map = update.stream, _samples_of(update.stream)
            levels = self._map[1].render(update.spectrum)
            # The square root shows a beam's skirts, which MUSIC keeps close to the floor.
            top = max(3.0, float(levels.max()))
            pixels = (255 * np.sqrt(np.maximum(levels, 0) / top)).astype(np.uint8)
            self._picture = (
                update,
                {"size": len(levels), "top_db": top, "pixels": base64.b64encode(pixels).decode()},
            )
        return self._picture[1]
