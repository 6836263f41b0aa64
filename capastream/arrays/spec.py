"""An array's description, as it stands in an array file and travels with a stream."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
from numpy.typing import ArrayLike

from capastream.arrays import layouts
from capastream.arrays.array import DEFAULT_TOLERANCE, SITE_KEYS, SPEED_OF_LIGHT, Array, Noise
from capastream.arrays.calibration import load_calibration
from capastream.arrays.combiner import Combiner, PackedPatterns
from capastream.arrays.conditioning import Conditioning, Selection
from capastream.arrays.geometries import Aperture, DiscreteArray, Shape
from capastream.arrays.noise import NoiseSpectrum, PackedMatrix
from capastream.arrays.npy_file import load_numbers
from capastream.arrays.pattern import Pattern
from capastream.arrays.positions_csv import load_positions
from capastream.arrays.response_csv import load_response
from capastream.errors import InputError
from capastream.textfile import convert, naming, read_toml


class _Table(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    pass


class _ApertureSpec(_Table):
    size: tuple[float, float] | None = None
    order: int | tuple[int, int] | None = None
    shape: Shape = "rectangle"
    radius: float | None = None


class _Rectangular(_Table):
    shape: tuple[int, int]
    spacing: float | tuple[float, float]


class _Circular(_Table):
    count: int
    radius: float
    clockwise: bool = False


class _Linear(_Table):
    count: int
    spacing: float


class ArraySpec(_Table):
    wavelength: float | None = None
    frequency: float | None = None
    speed: float | None = None
    noise: Noise | None = None
    name: str | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None
    heading_deg: float | None = None
    heading_std_deg: float | None = None
    retune: bool = True
    elevation_deg: tuple[float, float] | None = None
    tolerance: float = DEFAULT_TOLERANCE

    aperture: _ApertureSpec | None = None
    positions: list[list[float]] | str | None = None
    rectangular: _Rectangular | None = None
    circular: _Circular | None = None
    linear: _Linear | None = None
    weights: list[float] | float | str | None = None
    combiner: Combiner | None = None

    channel_map: tuple[int, ...] = ()
    channels: int | None = None
    conjugate: bool = False
    mask: tuple[int, ...] = ()
    calibration: tuple[tuple[float, float], ...] | str = ()
    delays: tuple[float, ...] = ()
    calibrated_hz: tuple[float, float] | None = None
    select: Selection | None = None

    response: str | Pattern | None = None
    noise_covariance: str | list[float] | PackedMatrix | None = None
    noise_snapshots: float | None = None
    noise_spectrum: NoiseSpectrum | None = None

    def build(self, folder: Path | None = None) -> Array:
        """Files that it names are found in `folder`. A stream has none, and may name no file."""
        shapes = self.aperture, self.positions, self.rectangular, self.circular, self.linear
        if sum(shape is not None for shape in shapes) != 1:
            raise InputError(
                "give one of [aperture], `positions`, [rectangular], [circular] and [linear]"
            )
        if isinstance(self.calibration, str):
            path = named_path(folder, self.calibration)
            plain = msgspec.structs.replace(self, calibration=()).build(folder)
            return load_calibration(path).applied_to(plain, path)
        wavelength, gains = self._wavelength(), self.calibration
        steps = {
            name: getattr(self, name) for name in Conditioning.__struct_fields__ if name != "gains"
        }
        more: dict[str, Any] = {
            name: getattr(self, name)
            for name in (*SITE_KEYS, "retune", "elevation_deg", "tolerance")
        }
        more["speed"] = self._speed
        more["conditioning"] = Conditioning(gains=gains, **steps)
        more["noise_covariance"] = self._noise_covariance(folder)
        more["noise_snapshots"] = self.noise_snapshots
        more["combiner"] = self._combiner(folder)
        make: Callable[..., Array]
        if self.aperture is not None:
            if self.weights is not None:
                raise InputError("an [aperture] has its own weights; `weights` go with `positions`")
            more |= msgspec.structs.asdict(self.aperture)
            make = partial(Aperture, wavelength=wavelength, noise=self.noise or "field", **more)
        else:
            more["weights"] = self.weights
            if isinstance(self.weights, str):
                more["weights"] = load_numbers(named_path(folder, self.weights))
            make = partial(DiscreteArray, self._positions(folder), wavelength, self.noise, **more)
        if isinstance(self.response, str):
            array = make(response=load_response(named_path(folder, self.response), make().nodes))
        else:
            array = make(response=self.response)
        return array.replace(noise_spectrum=self.noise_spectrum) if self.noise_spectrum else array

    def _noise_covariance(self, folder: Path | None) -> ArrayLike | None:
        given = self.noise_covariance
        if isinstance(given, PackedMatrix):
            return given.matrix()
        return load_numbers(named_path(folder, given)) if isinstance(given, str) else given

    def _combiner(self, folder: Path | None) -> Combiner | None:
        combiner = self.combiner
        if combiner is None or not isinstance(combiner.patterns, str) or combiner.is_generated:
            return combiner
        if "." not in combiner.patterns:  # The array says which sets there are.
            return combiner
        table = load_numbers(path := named_path(folder, combiner.patterns))
        with naming(path):
            return msgspec.structs.replace(combiner, patterns=PackedPatterns.of(table))

    def _positions(self, folder: Path | None) -> ArrayLike:
        if isinstance(self.positions, str):
            return load_positions(named_path(folder, self.positions))
        for name in ("rectangular", "circular", "linear"):
            if (layout := getattr(self, name)) is not None:
                return getattr(layouts, name)(**msgspec.structs.asdict(layout))
        return self.positions or []

    @property
    def _speed(self) -> float:
        return SPEED_OF_LIGHT if self.speed is None else self.speed

    def _wavelength(self) -> float | None:
        if self.frequency is None and (self.wavelength, self.speed) != (None, None):
            return self.wavelength
        if self.frequency is None or self.wavelength is not None:
            raise InputError(
                "give either `wavelength` in metres or `frequency` in Hz; or for real samples, "
                "just `speed`"
            )
        if not (self.frequency > 0 and self._speed > 0):
            raise InputError("`frequency` and `speed` must be positive")
        return self._speed / self.frequency


def named_path(folder: Path | None, name: str) -> Path:
    if folder is None:
        raise InputError("a stream or recording cannot name a file; put the values in its place")
    return folder / name.replace("\\", "/")


def describe(array: Array) -> ArraySpec:
    steps = msgspec.structs.asdict(array.conditioning)
    spec = ArraySpec(
        wavelength=array.wavelength if array.tuned else None,
        speed=None if array.tuned and array.speed == SPEED_OF_LIGHT else array.speed,
        noise=array.noise,
        retune=array.retune,
        elevation_deg=array.elevation_deg,
        tolerance=array.tolerance,
        calibration=steps.pop("gains"),
        response=array.pattern,
        combiner=array.combiner,
        noise_spectrum=array.noise_spectrum,
        **steps,
        **{key: getattr(array, key) for key in SITE_KEYS},
    )
    if (noise := array.noise_covariance) is not None:
        spec.noise_covariance = PackedMatrix.of(noise) if noise.ndim == 2 else noise.tolist()
        spec.noise_snapshots = array.noise_snapshots
    if isinstance(array, Aperture):
        spec.aperture = _ApertureSpec(array.size, array.order, array.shape)
    else:
        spec.positions = array.positions.tolist()
        if isinstance(array, DiscreteArray) and array.has_areas:
            spec.weights = array.weights.tolist()
    return spec


def load_array(path: str | PathLike[str]) -> Array:
    """Read an array file.

    Parameters
    ----------
    path : path
        Of a TOML file. The files that it names are found beside it.

    Returns
    -------
    An `Aperture` or a `DiscreteArray`.
    """
    with naming(path):
        return convert(read_toml(Path(path)), ArraySpec).build(Path(path).parent)


def named_files(path: Path) -> list[Path]:
    """An array or scene file, and the files that it names."""
    table = read_toml(path) if path.is_file() else {}
    names = [source.get("waveform") for source in table.get("source", ())]
    if isinstance(array := table.get("array", table), str):
        return [*_with_named(path, names), *named_files(path.parent / array)]
    keys = "positions", "weights", "calibration", "response", "noise_covariance"
    names += [array.get(key) for key in keys]
    if isinstance(combiner := array.get("combiner"), dict):
        names.append(combiner.get("patterns"))
    return _with_named(path, names)


def _with_named(path: Path, names: list[object]) -> list[Path]:
    return [path, *(named_path(path.parent, name) for name in names if isinstance(name, str))]
