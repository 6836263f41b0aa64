"""Each node's response relative to an ideal one's, on a grid of directions.

Dividing out the plane wave leaves what changes slowly with direction, so that a coarse grid and a
cubic spline give it well. Being plain data, a pattern can travel with a stream.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.directions import wrap_deg
from capastream.errors import InputError

log = logging.getLogger(__name__)

Response = Callable[[np.ndarray, np.ndarray], ArrayLike]
_TOLERANCE, _TOLERABLE = 1e-4, 1e-2
# Every message carries it.
_MAX_BYTES = 2 << 20
_STEPS_DEG = (30, 15, 10, 5, 2.5, 1)


@dataclass(frozen=True)
class ResponseTable:
    """What each node gives for a far source in each direction of a grid, as measured or modelled.

    Parameters
    ----------
    azimuth_deg, elevation_deg : arrays of A and E angles
        In degrees, in any order and spacing. One elevation is enough for sources near it.
    values : complex array, (A, E, nodes)
        The whole response, with the phase that comes from each node's position. A factor that is
        common to all nodes is harmless if it changes smoothly with direction.
    """

    azimuth_deg: ArrayLike
    elevation_deg: ArrayLike
    values: ArrayLike


class Pattern(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    frequency: float
    azimuth_deg: tuple[float, ...]
    """Rising. A whole circle ends 360° after it begins."""
    elevation_deg: tuple[float, ...]
    values: bytes
    """Little-endian complex64, by azimuth, elevation and node."""

    def check(self, nodes: int) -> None:
        axes = self.azimuth_deg, self.elevation_deg
        if (
            len(self.values) != 8 * nodes * len(axes[0]) * len(axes[1])
            or not all(len(axis) > 1 and (np.diff(axis) > 0).all() for axis in axes)
            or not np.isfinite(np.frombuffer(self.values, "<c8")).all()
        ):
            raise InputError(f"the response must be finite, for {nodes} nodes on a grid of angles")

    def at(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """(..., nodes). Beyond the grid, it is as at the nearest edge."""
        first, last = self.azimuth_deg[0], self.azimuth_deg[-1]
        back = (first + last) / 2 - 180
        azimuth = np.clip((azimuth_deg - back) % 360 + back, first, last)
        elevation = np.clip(elevation_deg, self.elevation_deg[0], self.elevation_deg[-1])
        return _spline(self)(np.stack([azimuth, elevation], axis=-1))


@lru_cache(maxsize=8)
def _spline(pattern: Pattern) -> Any:
    from scipy.interpolate import NdBSpline, make_interp_spline

    azimuth, elevation = pattern.azimuth_deg, pattern.elevation_deg
    values = np.frombuffer(pattern.values, "<c8").reshape(len(azimuth), len(elevation), -1)
    closed = azimuth[-1] - azimuth[0] == 360 and (values[0] == values[-1]).all()
    parts = values.astype(complex).view(float)
    around = make_interp_spline(
        azimuth, parts, min(3, len(azimuth) - 1), bc_type="periodic" if closed else None
    )
    upward = make_interp_spline(elevation, around.c.swapaxes(0, 1), min(3, len(elevation) - 1))
    weights = np.ascontiguousarray(upward.c.swapaxes(0, 1)).view(complex)
    return NdBSpline((around.t, upward.t), weights, (around.k, upward.k))


def from_table(table: ResponseTable, plane_wave: Response, frequency: float) -> Pattern:
    azimuth, elevation = np.ravel(table.azimuth_deg), np.ravel(table.elevation_deg)
    waves = np.asarray(plane_wave(azimuth[:, None], elevation))
    values = np.asarray(table.values, complex)
    if values.shape not in (waves.shape, waves.shape[::2]) or values.size != waves.size:
        raise InputError(
            f"the response is shaped {values.shape}, and not (azimuths, elevations, nodes) = "
            f"{waves.shape}"
        )
    azimuth, columns = np.unique(np.round(azimuth % 360, 9) % 360, return_index=True)
    elevation, rows = np.unique(elevation, return_index=True)
    if len(azimuth) < 4 or not (abs(elevation) <= 90).all():
        raise InputError("a response needs 4 azimuths or more, and elevations within ±90°")
    gains = (values.reshape(waves.shape) / waves)[np.ix_(columns, rows)]
    gaps = np.diff(azimuth, append=azimuth[0] + 360)
    # A gap well beyond the others is where the table ends. Without one, it goes right round.
    closed = gaps.max() < 2.5 * np.sort(gaps)[-2]
    first = 0 if closed else int(gaps.argmax()) + 1
    order = np.arange(first, first + len(azimuth) + closed)
    azimuth = np.round(azimuth[order % len(azimuth)] + 360 * (order // len(azimuth)), 9)
    if closed:
        azimuth[-1] = azimuth[0] + 360
    gains = gains[order % len(gains)]
    if len(elevation) == 1:
        elevation, gains = elevation[0] + np.array([0.0, 1.0]), gains.repeat(2, axis=1)
    if 8 * gains.size > 4 * _MAX_BYTES:
        raise InputError(f"the response has {gains.size} values; thin it to {_MAX_BYTES // 2}")
    angles = (tuple(map(float, axis)) for axis in (azimuth, elevation))
    return Pattern(frequency, next(angles), next(angles), gains.astype("<c8").tobytes())


def from_function(
    response: Response, plane_wave: Response, frequency: float, lowest_deg: float
) -> Pattern:
    """Tabulate on the coarsest grid whose spline agrees with the function between its points."""
    random = np.random.default_rng(0)
    trials = random.uniform(0, 360, 200), random.uniform(lowest_deg, 90, 200)
    waves = np.asarray(plane_wave(*trials))

    def sampled(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
        values = np.asarray(response(wrap_deg(azimuth), elevation), complex)
        if values.shape != (len(azimuth), waves.shape[1]):
            raise InputError(
                f"a response function takes arrays of K azimuths and K elevations and returns "
                f"(K, {waves.shape[1]}), but for K = {len(azimuth)} this one gave {values.shape}"
            )
        return values

    truth, pattern, error = sampled(*trials) / waves, None, np.inf
    for step in _STEPS_DEG:
        azimuth, elevation = np.arange(0, 360, step), np.arange(lowest_deg, 90 + step / 2, step)
        if pattern is not None and 8 * azimuth.size * elevation.size * waves.shape[1] > _MAX_BYTES:
            break
        values = sampled(azimuth.repeat(len(elevation)), np.tile(elevation, len(azimuth)))
        table = ResponseTable(azimuth, elevation, values.reshape(len(azimuth), len(elevation), -1))
        pattern = from_table(table, plane_wave, frequency)
        pattern.check(waves.shape[1])
        error = float(np.linalg.norm(pattern.at(*trials) - truth) / np.linalg.norm(truth))
        if error < _TOLERANCE:
            break
    if error > _TOLERABLE:
        log.warning(
            "the array's response changes too fast to tabulate, and is %.0f %% off; "
            "check that it goes with the positions and the wavelength",
            100 * error,
        )
    assert pattern is not None
    return pattern
