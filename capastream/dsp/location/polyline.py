"""The path of something that moves, in bounded memory."""

import numpy as np

from capastream.dsp.location.geodesy import Place, path

# Further than a satellite position wanders.
_STEP_METRES = 15.0


class Polyline:
    """Places in order, each with a stamp that never decreases.

    Beyond `most_points`, the vertices that matter least to its shape go. Its ends always stay.
    """

    def __init__(self, most_points: int) -> None:
        self._most_points = most_points
        self._vertices: list[tuple[int, Place]] = []
        self._tip: tuple[int, Place] | None = None

    def add(self, place: Place, stamp: int = 0) -> None:
        if self._vertices and path(self._vertices[-1][1], place).metres <= _STEP_METRES:
            self._tip = stamp, place
            return
        self._vertices.append((stamp, place))
        self._tip = None
        if len(self._vertices) >= self._most_points:
            self._simplify()

    def places(self, until: float = np.inf) -> list[Place]:
        """Those stamped up to `until`. What has stayed in one place has only that one."""
        has_tip = self._tip and len(self._vertices) > 1 and self._tip[1] != self._vertices[-1][1]
        points = [*self._vertices, self._tip] if self._tip and has_tip else self._vertices
        return [place for stamp, place in points if stamp <= until]

    def _simplify(self) -> None:
        """Remove an eighth of the vertices: those nearest to the chord between their neighbours."""
        latitudes, longitudes = np.radians([place for _, place in self._vertices]).T
        radii = np.cos(latitudes)
        points = np.c_[radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)]
        chords, arms = points[2:] - points[:-2], points[1:-1] - points[:-2]
        lengths = np.maximum(np.sum(chords**2, axis=1), np.finfo(float).tiny)
        shares = np.clip(np.sum(arms * chords, axis=1) / lengths, 0, 1)
        deviations = np.linalg.norm(arms - shares[:, None] * chords, axis=1)
        removed = set[int]()
        for index in (1 + np.argsort(deviations)).tolist():
            # A deviation holds only while both neighbours stay.
            if index - 1 not in removed and index + 1 not in removed:
                removed.add(index)
                if 8 * len(removed) >= len(points):
                    break
        self._vertices = [each for n, each in enumerate(self._vertices) if n not in removed]
