"""From detections to what the filters take."""

import logging
import math

import numpy as np
from msgspec.structs import replace

from capastream.arrays.directions import unit_vectors
from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement

log = logging.getLogger(__name__)

Channel = tuple[float, float] | None

# Where a detection gives no error bar: a coarse scan's, in beamwidths, and at most in degrees.
_ASSUMED_BEAMWIDTHS, _MOST_ASSUMED_DEG = 0.1, 2.0


def measurements_of(detections: list[Detection], sky: Sky) -> list[Measurement]:
    """Our own scanner attaches a measurement. Anyone else's is made from its angles."""
    measurements = []
    for detection in detections:
        if detection.significant and (
            made := detection.measurement or _from_angles(detection, sky)
        ):
            if detection.frequency_hz is not None:
                made = replace(made, signal=(detection.frequency_hz, detection.bandwidth_hz or 0.0))
            if (pilot := detection.pilot) is not None:  # Pilots keep apart as channels do.
                made = replace(made, pilot=pilot, channel=(pilot, pilot + 1))
            measurements.append(made)
    return measurements


def in_other_channels(first: list[Channel], second: list[Channel]) -> np.ndarray:
    """(first, second): which pairs share no frequency. One with no channel is in all of them."""
    if not (any(first) and any(second)):
        return np.zeros((len(first), len(second)), bool)
    a, b = (np.array([each or (-np.inf, np.inf) for each in side]) for side in (first, second))
    return (a[:, :1] >= b[:, 1]) | (a[:, 1:] <= b[:, 0])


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
