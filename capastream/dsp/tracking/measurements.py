"""From detections to what the filters take."""

import logging
import math

import numpy as np

from capastream.arrays.directions import unit_vectors
from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement

log = logging.getLogger(__name__)

# Where a detection gives no error bar: a coarse scan's, in beamwidths, and at most in degrees.
_ASSUMED_BEAMWIDTHS, _MOST_ASSUMED_DEG = 0.1, 2.0


def measurements_of(detections: list[Detection], sky: Sky) -> list[Measurement]:
    """Our own scanner attaches a measurement. Anyone else's is made from its angles."""
    found = (each.measurement or _from_angles(each, sky) for each in detections if each.significant)
    return [measurement for measurement in found if measurement is not None]


def _from_angles(detection: Detection, sky: Sky) -> Measurement | None:
    given = detection.azimuth_deg, detection.elevation_deg
    needed = given[0] if sky.has_azimuth else given[1]
    angles = np.array([angle or 0.0 for angle in given])
    if needed is None or not np.isfinite(angles).all():
        log.warning("a detection with no finite angle cannot be tracked: %s", detection)
        return None
    assumed = min(math.degrees(_ASSUMED_BEAMWIDTHS * sky.widest_beam), _MOST_ASSUMED_DEG)
    deviations = [
        min(deviation, 45) if deviation and deviation > 0 else assumed
        for deviation in (detection.azimuth_std_deg, detection.elevation_std_deg)
    ]
    # Steps to both sides keep the spread finite at the horizon, where a derivative is zero.
    steps = np.vstack([np.diag(deviations), -np.diag(deviations)])
    point = sky.points(unit_vectors(*angles))
    offsets = sky.points(unit_vectors(*(angles + steps).T)) - point
    spread = offsets.T @ offsets / 2
    return Measurement.at_rest(point, spread + 1e-3 * spread.trace() * np.eye(len(point)))
