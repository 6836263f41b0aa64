"""An array's description, as it stands in an array file and travels with a stream."""

from os import PathLike
from pathlib import Path

import msgspec

from capastream.arrays.array import SPEED_OF_LIGHT, Aperture, Array, DiscreteArray, Noise
from capastream.arrays.textfile import convert, naming, read_toml
from capastream.errors import InputError


class ApertureSpec(msgspec.Struct, forbid_unknown_fields=True):
    size: tuple[float, float]
    order: float | tuple[float, float] | None = None


class ArraySpec(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    wavelength: float | None = None
    frequency: float | None = None
    speed: float = SPEED_OF_LIGHT
    noise: Noise | None = None
    aperture: ApertureSpec | None = None
    positions: list[list[float]] | None = None

    def build(self) -> Array:
        wavelength = self._wavelength()
        if self.aperture is not None and self.positions is None:
            size, order = self.aperture.size, self.aperture.order
            return Aperture(size, wavelength, order, self.noise or "field")  # type: ignore[arg-type]
        if self.positions is not None and self.aperture is None:
            return DiscreteArray(self.positions, wavelength, self.noise or "receiver")
        raise InputError("give either an [aperture] table or `positions`")

    def _wavelength(self) -> float:
        if self.wavelength is not None and self.frequency is None:
            return self.wavelength
        if self.frequency is None or self.wavelength is not None:
            raise InputError("give either `wavelength` in metres or `frequency` in Hz")
        if not (self.frequency > 0 and self.speed > 0):
            raise InputError("`frequency` and `speed` must be positive")
        return self.speed / self.frequency


def describe(array: Array) -> ArraySpec:
    spec = ArraySpec(wavelength=array.wavelength, noise=array.noise)
    if isinstance(array, Aperture):
        spec.aperture = ApertureSpec(array.size, array.order)
    else:
        spec.positions = array.positions.tolist()
    return spec


def load_array(path: str | PathLike[str]) -> Array:
    """Read an array file."""
    with naming(path):
        return convert(read_toml(Path(path)), ArraySpec).build()
