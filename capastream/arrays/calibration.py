"""The calibration file: one complex gain for each node."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np

from capastream.errors import InputError
from capastream.textfile import convert, naming, read_text

log = logging.getLogger(__name__)

VERSION = 1
_WAVELENGTH_TOLERANCE = 0.01


class Calibration(msgspec.Struct, frozen=True, kw_only=True):
    format: Literal["capastream-calibration"] = "capastream-calibration"
    version: int = VERSION
    wavelength: Annotated[float, msgspec.Meta(gt=0)]
    gains: tuple[tuple[float, float], ...]

    def encode(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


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
        if isinstance(version, int) and version != VERSION:
            raise InputError(f"calibration version {version} needs a later capastream")
        return convert(table, Calibration)


def load_gains(path: Path, wavelength: float) -> tuple[tuple[float, float], ...]:
    return gains_for(load_calibration(path), wavelength, path)


def gains_for(
    calibration: Calibration, wavelength: float, name: object
) -> tuple[tuple[float, float], ...]:
    if wavelength > 0 and not suits(calibration.wavelength, wavelength):
        log.warning(
            "%s was made at a wavelength of %.4g m, and the array is at %.4g m",
            name,
            calibration.wavelength,
            wavelength,
        )
    return calibration.gains
