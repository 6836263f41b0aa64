"""Where to aim beams at tracks."""

import numpy as np

from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.dsp.common.results import Track

_DECIMALS = 3


def steering_directions(tracks: list[Track], seconds: float) -> list[tuple[float, float]]:
    """Each track's azimuth and elevation so many `seconds` on, with the oldest track first.

    It goes straight on in three dimensions, since azimuth's own rate is singular at the zenith.
    """
    directions = []
    for track in sorted(tracks, key=lambda each: each.id):
        azimuth, elevation = track.azimuth_deg or 0.0, track.elevation_deg or 0.0
        turn = np.radians(track.azimuth_rate_deg_s or 0.0) * np.cos(np.radians(elevation))
        rise = np.radians(track.elevation_rate_deg_s or 0.0)
        velocity = turn * unit_vectors(azimuth + 90, 0) + rise * unit_vectors(
            azimuth, elevation + 90
        )
        ahead = angles_deg(unit_vectors(azimuth, elevation) + seconds * np.nan_to_num(velocity))
        directions.append((round(float(ahead[0]), _DECIMALS), round(float(ahead[1]), _DECIMALS)))
    return directions
