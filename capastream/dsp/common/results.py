"""Detections and tracks, as users receive them."""

import math
from typing import Literal, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike


class Alias(msgspec.Struct, frozen=True, kw_only=True):
    """Another direction that fits as well."""

    azimuth_deg: float | None
    elevation_deg: float | None = None
    bearing_deg: float | None = None


class Direction(msgspec.Struct, frozen=True, kw_only=True):
    """An angle that the array's geometry cannot give is None."""

    azimuth_deg: float | None
    elevation_deg: float | None = None
    azimuth_std_deg: float | None = None
    elevation_std_deg: float | None = None
    bearing_deg: float | None = None
    """Clockwise from north, if the array has a heading."""
    aliases: list[Alias] = []
    range_m: float | None = None
    range_std_m: float | None = None
    frequency_hz: float | None = None
    bandwidth_hz: float | None = None
    pilot: int | None = None


class Measurement(msgspec.Struct, frozen=True, kw_only=True):
    """A detection as the tracker needs it. Times are in windows from the window's centre."""

    point: list[float]
    covariance: list[list[float]]
    epoch: float = 0.0
    """The moment that `point` holds for: the centre of the source's power."""
    epoch_std: float = 0.0
    duration: float = 1.0
    """How long a stretch of the path `point` is the mean of."""
    on_air: tuple[float, float] = (-0.5, 0.5)
    """When the source was first and last on the air."""
    rate: list[float]
    rate_variance: float
    marginal: bool = False
    """Whether it could be one of the false alarms that are allowed."""
    lasting_share: float = 0.0
    """The part of `covariance` that is due to the array's error, and does not average out."""
    aliases: list[list[float]] = []
    """The offsets from `point` of the other lobes."""
    curvature: tuple[float, float] | None = None
    """One over the range, and its variance."""
    signal: tuple[float, float] | None = None
    """Its frequency and bandwidth."""
    channel: tuple[float, float] | None = None
    """The lowest and highest frequency of the channel that it is in, where there are several."""
    selected: tuple[float, float] | None = None
    """The same as the user gave it, before rounding to bins. None if a search found it."""
    pilot: int | None = None

    @classmethod
    def at_rest(cls, point: np.ndarray, covariance: np.ndarray, aliases: ArrayLike = ()) -> Self:
        """Of a source whose motion is unknown."""
        return cls(
            point=point.tolist(),
            covariance=covariance.tolist(),
            rate=[0.0] * len(point),
            rate_variance=1.0,
            aliases=np.asarray(aliases).tolist(),
        )


class Detection(Direction, frozen=True, kw_only=True):
    """A source as one window shows it, at the window's centre.

    Parameters
    ----------
    azimuth_deg, elevation_deg : float or None
        From +x towards +y, and up from the XY plane. None if the geometry cannot give it.
    azimuth_std_deg, elevation_std_deg : float, optional
        One standard deviation. Without them, a tracker assumes a tenth of a beamwidth, or 2° if
        that is less.
    bearing_deg : float, optional
        Clockwise from north, if the array has a heading.
    snr_db : float, optional
        Per snapshot, with all nodes combined into a beam.
    fit : float, optional
        From 0 to 1: how much of its signal a wave from there explains.
    aliases : list
        Other directions that fit as well, each with `azimuth_deg`, `elevation_deg` and
        `bearing_deg`.
    spread_deg : float, optional
        The rms width of a source that is not a point.
    range_m, range_std_m : float, optional
        In metres, if the scanner was asked for the `near_field` and it is near enough to tell.
    frequency_hz, bandwidth_hz : float, optional
        The signal's own, where a band or channels were selected.
    pilot : int, optional
        The column of the known waveforms that it sends, if those were given.
    significant : bool
        False if only a given count asked for it, and noise would explain it. It then starts no
        track.
    measurement
        Internal, for the tracker. Leave it out.
    """

    snr_db: float = math.nan
    fit: float | None = None
    spread_deg: float | None = None
    significant: bool = True
    measurement: Measurement | None = None


class Track(Direction, frozen=True, kw_only=True):
    """A source followed over time, at the window's end.

    Attributes
    ----------
    id : int
        Never used again for another.
    state : "tentative", "confirmed" or "coasting"
    azimuth_deg, elevation_deg, azimuth_std_deg, elevation_std_deg, bearing_deg
        As for a `Detection`.
    aliases, range_m, range_std_m, frequency_hz, bandwidth_hz, pilot
        As for a `Detection`.
    azimuth_rate_deg_s, elevation_rate_deg_s : float or None
        In degrees a second.
    """

    id: int
    state: Literal["tentative", "confirmed", "coasting"]
    azimuth_rate_deg_s: float | None
    elevation_rate_deg_s: float | None


class TrackEvent(msgspec.Struct, frozen=True, kw_only=True):
    """A track was confirmed ("birth"), or a confirmed one ended ("death")."""

    event: Literal["birth", "death"]
    id: int
