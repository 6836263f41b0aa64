"""The calibration file: one complex gain for each node, and perhaps their noise."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.noise import PackedMatrix, checked_covariance
from capastream.errors import InputError
from capastream.textfile import convert, naming, read_text

log = logging.getLogger(__name__)

VERSION = 2
_WAVELENGTH_TOLERANCE = 0.01


class MeasuredNoise(msgspec.Struct, frozen=True):
    covariance: PackedMatrix
    """Of the nodes, once their gains are corrected."""
    snapshots: float


class Calibration(msgspec.Struct, frozen=True, kw_only=True):
    format: Literal["capastream-calibration"] = "capastream-calibration"
    version: int = 1
    wavelength: Annotated[float, msgspec.Meta(gt=0)]
    gains: tuple[tuple[float, float], ...]
    noise: MeasuredNoise | msgspec.UnsetType = msgspec.UNSET

    def encode(self) -> bytes:
        """As version 1, which earlier releases read too, unless it needs more."""
        version = 1 if self.noise is msgspec.UNSET else VERSION
        return msgspec.json.encode(replace(self, version=version)) + b"\n"

    def applied_to(self, array: Array, name: object) -> Array:
        if not suits(self.wavelength, array.wavelength):
            log.warning(
                "%s was made at a wavelength of %.4g m, and the array is at %.4g m",
                name,
                self.wavelength,
                array.wavelength,
            )
        gains = self.gains or array.conditioning.gains
        if not (self.gains or self.noise is not msgspec.UNSET):
            raise InputError(f"{name} holds neither gains nor noise; calibrate again")
        array = array.replace(conditioning=replace(array.conditioning, gains=gains))
        if self.noise is msgspec.UNSET:
            return array
        with naming(str(name)):
            covariance = checked_covariance(self.noise.covariance.matrix(), array.nodes)
            return array.replace(noise_covariance=covariance, noise_snapshots=self.noise.snapshots)


def as_pairs(gains: np.ndarray) -> tuple[tuple[float, float], ...]:
    return tuple((gain.real, gain.imag) for gain in np.asarray(gains, complex).tolist())


def suits(made_at: float, wavelength: float) -> bool:
    return abs(made_at / wavelength - 1) <= _WAVELENGTH_TOLERANCE


def load_calibration(path: Path) -> Calibration:
    with naming(path):
        try:
            table = msgspec.json.decode(read_text(path))
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{error}; make the file with `capastream calibrate`") from None
        version = table.get("version") if isinstance(table, dict) else None
        if isinstance(version, int) and not 1 <= version <= VERSION:
            raise InputError(f"calibration version {version} needs a later capastream")
        return convert(table, Calibration)
