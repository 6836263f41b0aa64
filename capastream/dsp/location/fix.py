"""A transmitter's place, as users receive it."""

from typing import Literal

import msgspec

State = Literal["confirmed", "coasting", "ambiguous", "ended"]


class Fix(msgspec.Struct, frozen=True, kw_only=True):
    """Where a transmitter is, on WGS 84.

    Attributes
    ----------
    id : int or None
        Never used again for another. None for a place that may be a ghost.
    state : "confirmed", "coasting", "ambiguous" or "ended"
        An ended fix has coasted for its whole life, and has its last measured place and ellipse.
    latitude_deg, longitude_deg : float
    major_m, minor_m, major_bearing_deg : float
        The ellipse of one standard deviation. 2.45 times that holds 95 %.
    frequency_hz : float or None
    stations : list of str
        Those whose bearings it rests on.
    altitude_m : float or None
        Where elevations give one, above what the stations' altitudes are above.
    speed_m_s, course_deg : float or None
        If it is seen to move.
    """

    id: int | None
    state: State
    latitude_deg: float
    longitude_deg: float
    major_m: float
    minor_m: float
    major_bearing_deg: float
    frequency_hz: float | None
    stations: list[str]
    altitude_m: float | None = None
    speed_m_s: float | None = None
    course_deg: float | None = None
