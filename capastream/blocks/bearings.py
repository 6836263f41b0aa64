"""What a compass bearing needs beside it: its whole error bar, and its mirror image."""

import math
from typing import NamedTuple

import numpy as np

from capastream.arrays.directions import angles_deg, in_circle, unit_vectors
from capastream.arrays.sky import Sky
from capastream.arrays.station import Station
from capastream.dsp.common.results import Alias, Direction, Track
from capastream.dsp.tracking.turning import can_turn

# An elevation this near to a limit is taken to be on it.
_ROUNDING_DEG = 1e-6


class Compass(NamedTuple):
    """A station's heading errors and its array's symmetry. Either may be unknown."""

    station: Station | None
    sky: Sky | None

    def bearing_std(self, direction: Direction) -> float | None:
        """The errors of the azimuth and of the heading, which are independent."""
        if direction.azimuth_std_deg is None or self.station is None:
            return direction.azimuth_std_deg
        # A tracker that works in the Earth's frame has the heading's noise in its covariance.
        counted = isinstance(direction, Track) and self.sky is not None and can_turn(self.sky)
        noise = None if counted else self.station.heading_noise_deg
        return math.hypot(direction.azimuth_std_deg, self.station.heading_std_deg or 0, noise or 0)

    def mirror_bearing(self, direction: Direction | Alias) -> float | None:
        """That of its image in a line of nodes, or in a plane of them that is not level."""
        azimuth, bearing = direction.azimuth_deg, direction.bearing_deg
        if azimuth is None or bearing is None:
            return None
        if self.station is not None and self.station.line_azimuth_deg is not None:
            image: float | None = 2 * self.station.line_azimuth_deg - azimuth
        else:
            image = self._image_in_plane(azimuth, direction.elevation_deg or 0.0)
        return None if image is None else in_circle(bearing + azimuth - image)

    def _image_in_plane(self, azimuth: float, elevation: float) -> float | None:
        """Its azimuth, unless no source can be at its elevation."""
        if (sky := self.sky) is None or sky.dimensions != 2 or can_turn(sky):
            return None
        source, normal = unit_vectors(azimuth, elevation), sky.axes[2]
        image_azimuth, image_elevation = angles_deg(source - 2 * np.dot(source, normal) * normal)
        low, high = sky.elevation_deg or (min(elevation, 0.0), 90.0)
        possible = low - _ROUNDING_DEG <= image_elevation <= high + _ROUNDING_DEG
        return float(image_azimuth) if possible else None
