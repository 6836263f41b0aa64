"""Takes a station's own turning out of what it tracks."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Measurement


class Turn(NamedTuple):
    """In degrees clockwise, by which every azimuth grows."""

    since_last: float
    """From the centre of the last window to the centre of this one."""
    to_start: float = 0.0
    to_stop: float = 0.0
    """From this one's centre."""
    noise: float = 0.0

    @property
    def per_window(self) -> float:
        return self.to_stop - self.to_start

    def to(self, epoch: float) -> float:
        return 2 * abs(epoch) * (self.to_stop if epoch > 0 else self.to_start)


def can_turn(sky: Sky) -> bool:
    """Whether a turn keeps what the array sees in view, as it does not for a line or a wall."""
    return sky.dimensions == 3 or (sky.dimensions == 2 and abs(sky.axes[2, 2]) > 0.999)


def rotation(sky: Sky, degrees: float) -> np.ndarray:
    """Adds `degrees` to the azimuth of a point."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    axes = sky.axes[: sky.dimensions]
    return axes @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ axes.T


def steadied(measurement: Measurement, sky: Sky, turn: Turn) -> Measurement:
    """As an array would have it that faced all through the window as it did at its centre."""
    back = rotation(sky, -turn.to(measurement.epoch))
    point = back @ measurement.point
    sideways = (rotation(sky, 90) - rotation(sky, -90)) / 2 @ point
    own = back @ np.array(measurement.covariance) @ back.T
    covariance = own + math.radians(turn.noise) ** 2 * np.outer(sideways, sideways)
    return replace(
        measurement,
        point=point.tolist(),
        covariance=covariance.tolist(),
        lasting_share=measurement.lasting_share * float(own.trace() / covariance.trace()),
        rate=(back @ measurement.rate - math.radians(turn.per_window) * sideways).tolist(),
    )
