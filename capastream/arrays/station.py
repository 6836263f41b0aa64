"""Where an array stands, and which way it faces."""

import msgspec

from capastream.errors import InputError, check_numbers

STATION_KEYS = "name", "latitude_deg", "longitude_deg", "altitude_m", "heading_deg"
_LONGEST_NAME = 100


class Station(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Where an update was taken, on WGS 84. Whatever is unknown is None.

    Attributes
    ----------
    name : str
    latitude_deg, longitude_deg, altitude_m : float
    heading_deg : float
        The compass bearing of the array's +x axis.
    heading_std_deg : float
        How far that may be off for good.
    heading_noise_deg : float
        For a station that moves: how far it may be off besides, at this moment.
    frequency_hz : float
        What the array is tuned to.
    line_azimuth_deg : float
        For a line of nodes: the azimuth along it, about which every direction has a mirror image.
    """

    name: str | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None
    heading_deg: float | None = None
    heading_std_deg: float | None = None
    heading_noise_deg: float | None = None
    frequency_hz: float | None = None
    line_azimuth_deg: float | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (
            isinstance(self.name, str) and 0 < len(self.name) <= _LONGEST_NAME
        ):
            raise InputError(f"name must be text of 1 to {_LONGEST_NAME} characters")
        check_numbers(altitude_m=self.altitude_m, heading_std_deg=self.heading_std_deg)
        check_place(self.latitude_deg, self.longitude_deg)
        if not (abs(self.altitude_m or 0) < 1e8 and 0 <= (self.heading_std_deg or 0) <= 45):
            raise InputError("altitude_m must be in metres, and heading_std_deg from 0 to 45")

    def to_dict(self) -> dict[str, object]:
        return dict.fromkeys(STATION_KEYS) | msgspec.to_builtins(self)


class Position(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One report of a moving station's place and heading. Times are on the stream's clock."""

    time_ns: int
    heard_ns: int
    """When it joined the stream. A replay uses it from the same moment, and so gives the same."""
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None
    heading_deg: float | None = None
    heading_noise_deg: float | None = None
    """None for a heading that is given, and so never goes stale."""
    held: bool = False
    """Whether the heading is the course that it had before it stopped."""
    lasts: bool = False
    """Whether it holds until the next one, as a capture's does, and is no point on a path."""
    following: "Position | None" = None
    """The next report, where a log gives it in advance."""

    def __post_init__(self) -> None:
        check_place(self.latitude_deg, self.longitude_deg)


def check_place(latitude_deg: float | None, longitude_deg: float | None) -> None:
    check_numbers(latitude_deg=latitude_deg, longitude_deg=longitude_deg)
    if (latitude_deg is None) != (longitude_deg is None):
        raise InputError("give both latitude_deg and longitude_deg, or neither")
    if not (abs(latitude_deg or 0) <= 90 and -180 <= (longitude_deg or 0) <= 360):
        raise InputError(
            f"{latitude_deg}, {longitude_deg} is no latitude and longitude; give them in that "
            "order, in decimal degrees, with south and west negative"
        )
