"""What the emulator shows an array: sources, their motion and the noise."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import msgspec
import numpy as np

from capastream.arrays.array import Array, check_array
from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.dsp.common.snapshots import DEFAULT_RATE
from capastream.dsp.common.waveforms import checked_waveforms, delayed
from capastream.dsp.simulation.impairments import Impairments
from capastream.errors import InputError, check_numbers, check_type, check_whole

_NARROWEST = 1e-4


class Emitter(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One source of a `Scene`, placed by its angles, by a `path` of them or by its `position`.

    Parameters
    ----------
    azimuth_deg, elevation_deg : float
        At time 0.
    azimuth_rate_deg_s, elevation_rate_deg_s : float
        In degrees a second.
    path : list of (seconds, azimuth, elevation)
        Waypoints, joined by straight lines in those angles.
    position, velocity : (x, y, z)
        In metres, and metres a second.
    power : float
        At each node, as a ratio and not in dB.
    active : list of (from, until)
        The seconds when it is on the air.
    tone_hz : float, optional
        Send a carrier at this offset, in place of Gaussian noise.
    bandwidth_hz, offset_hz : float, optional
        Give it this width, at this offset from the array's frequency. It then reaches each node
        with its true delay.
    modulation : "noise", "fm" or "psk"
        What fills that width: Gaussian noise, voice-like FM, or filtered QPSK.
    correlated_with, correlation, phase_deg
        For an echo: the number of an earlier source, from 0; how alike they are, from 0 to 1; and a
        phase shift.
    waveform : array, (length,) or (length, columns), optional
        Send this, repeated and scaled to the `power`. It can have an `offset_hz`.
    column : int
        Which of the waveform's columns, from 0.
    delay : float
        The snapshot at which the waveform starts. A fraction is interpolated.
    """

    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    azimuth_rate_deg_s: float = 0.0
    elevation_rate_deg_s: float = 0.0
    path: Sequence[tuple[float, float, float]] = ()
    position: tuple[float, float, float] | None = None
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)
    power: float = 1.0
    active: Sequence[tuple[float, float]] = ((0.0, math.inf),)
    tone_hz: float | None = None
    bandwidth_hz: float | None = None
    offset_hz: float = 0.0
    modulation: Literal["noise", "fm", "psk"] = "noise"
    correlated_with: int | None = None
    correlation: float = 1.0
    phase_deg: float = 0.0
    waveform: Any = None
    column: int = 0
    delay: float = 0.0

    def __post_init__(self) -> None:
        angles = (self.azimuth_deg is not None) + (self.elevation_deg is not None)
        if angles == 1 or bool(angles) + bool(self.path) + (self.position is not None) != 1:
            raise InputError(
                "place a source by one of azimuth_deg with elevation_deg, path or position"
            )
        if not angles and (self.azimuth_rate_deg_s or self.elevation_rate_deg_s):
            raise InputError("angular rates need azimuth_deg and elevation_deg")
        if self.position is None and any(self.velocity):
            raise InputError("a velocity needs a position")
        if self.position is not None and not any(self.position):
            raise InputError("a source cannot sit at the array's origin; give another position")
        numbers = [self.azimuth_deg or 0, self.elevation_deg or 0, self.power, self.tone_hz or 0]
        numbers += [self.azimuth_rate_deg_s, self.elevation_rate_deg_s, self.phase_deg]
        numbers += [self.delay, self.offset_hz]
        if not np.isfinite(
            [*numbers, *np.ravel(self.path), *(self.position or ()), *self.velocity]
        ).all():
            raise InputError("a source's numbers must be finite")
        if abs(self.elevation_deg or 0) > 90:
            raise InputError(f"elevation_deg must be from -90 to 90, not {self.elevation_deg}")
        if self.power < 0 or not 0 <= self.correlation <= 1:
            raise InputError(
                "power cannot be negative (it is not in dB), and correlation is 0 to 1"
            )
        self._check_band()
        self._check_waveform()
        if (np.diff([time for time, _, _ in self.path]) <= 0).any():
            raise InputError("the times along a path must rise")
        if not all(start < stop for start, stop in self.active):
            raise InputError("each span in `active` is [from, until], with until the later")

    def _check_band(self) -> None:
        check_numbers(bandwidth_hz=self.bandwidth_hz, offset_hz=self.offset_hz)
        if self.modulation not in ("noise", "fm", "psk"):
            raise InputError(f"modulation is 'noise', 'fm' or 'psk', not {self.modulation!r}")
        if self.bandwidth_hz is None:
            if (self.offset_hz and self.waveform is None) or self.modulation != "noise":
                raise InputError("offset_hz and modulation need a bandwidth_hz")
        elif self.tone_hz is not None:
            raise InputError("give a source either tone_hz or bandwidth_hz")

    def _check_waveform(self) -> None:
        check_whole(column=self.column)
        if self.waveform is None:
            if self.column or self.delay:
                raise InputError("column and delay need a waveform")
        elif self.tone_hz is not None or self.bandwidth_hz is not None:
            raise InputError("a source with a waveform has no tone_hz and no bandwidth_hz")

    @property
    def known_waveform(self) -> np.ndarray | None:
        """One period of its `waveform`, with a mean power of 1."""
        if self.waveform is None:
            return None
        table = checked_waveforms(self.waveform, "a source's waveform")
        if not 0 <= self.column < table.shape[1]:
            raise InputError(
                f"the waveform has columns 0 to {table.shape[1] - 1}, not {self.column}"
            )
        return table[:, self.column]

    @property
    def moves(self) -> bool:
        turning = self.azimuth_rate_deg_s or self.elevation_rate_deg_s
        return bool(turning or len(self.path) > 1 or any(self.velocity))

    def places(self, times: np.ndarray) -> np.ndarray:
        """(times, 3): its position in metres if it has one, else its unit vector."""
        if self.position is not None:
            return self.position + np.outer(times, self.velocity)
        if self.path:
            moments, azimuths, elevations = np.transpose(self.path)
            return unit_vectors(
                np.interp(times, moments, azimuths), np.interp(times, moments, elevations)
            )
        return unit_vectors(
            (self.azimuth_deg or 0) + self.azimuth_rate_deg_s * times,
            (self.elevation_deg or 0) + self.elevation_rate_deg_s * times,
        )

    def on_air(self, times: np.ndarray) -> np.ndarray:
        on = np.zeros(len(times), bool)
        first, last = (times.min(), times.max()) if len(times) else (0, 0)
        for start, stop in self.active:
            if start <= last and first < stop:
                on |= (start <= times) & (times < stop)
        return on


@dataclass(frozen=True)
class Scene:
    """Sources before an array, for the emulator.

    Parameters
    ----------
    array : Aperture or DiscreteArray
    sources : list of Emitter
    noise_power : float
        σ², as a ratio to a source of power 1.
    rate : float
        Snapshots per second.
    duration : float, optional
        In seconds. By default there is no end.
    wavefront : "plane" or "spherical"
        For the sources that have a position.
    seed : int
    impairments : Impairments, optional
    """

    array: Array
    sources: Sequence[Emitter] = ()
    _: KW_ONLY
    noise_power: float = 1e-3
    rate: float = DEFAULT_RATE
    duration: float | None = None
    wavefront: Literal["plane", "spherical"] = "plane"
    seed: int = 0
    impairments: Impairments | None = None

    def __post_init__(self) -> None:
        check_array(self.array)
        self.array.check_tuned()
        check_numbers(noise_power=self.noise_power, rate=self.rate, duration=self.duration)
        check_whole(seed=self.seed)
        check_type("sources", self.sources, Sequence, "a list of Emitters")
        for source in self.sources:
            check_type("each of the sources", source, Emitter, "an Emitter")
        if not (0 <= self.noise_power < math.inf and 0 < self.rate < math.inf and self.seed >= 0):
            raise InputError("rate must be positive, and noise_power and seed zero or more")
        if self.duration is not None and not 0.5 / self.rate < self.duration < math.inf:
            raise InputError("duration must last a snapshot or more; leave it out for no end")
        if self.wavefront not in ("plane", "spherical"):
            raise InputError(f"wavefront cannot be {self.wavefront!r}; use 'plane' or 'spherical'")
        if self.impairments is not None:
            self.impairments.check(self.array.receivers)
        for number, source in enumerate(self.sources):
            if source.correlated_with is not None and not 0 <= source.correlated_with < number:
                raise InputError(
                    f"source {number} must be correlated_with an earlier one, counted from 0"
                )
            self._check_band(number, source)
            if source.known_waveform is not None and abs(source.offset_hz) > self.rate / 2:
                raise InputError(f"source {number}'s offset_hz must be within ± half the rate")

    def _check_band(self, number: int, source: Emitter) -> None:
        width, offset = source.bandwidth_hz, source.offset_hz
        if source.correlated_with is not None:
            first = self.sources[source.correlated_with]
            if (width, offset, source.modulation) != (
                first.bandwidth_hz,
                first.offset_hz,
                first.modulation,
            ):
                raise InputError(
                    f"source {number} must have the bandwidth_hz, offset_hz and modulation of the "
                    "one that it is correlated_with"
                )
        room = self.rate - 2 * abs(offset)
        if width is not None and not _NARROWEST * self.rate <= width <= room * (1 + 1e-9):
            raise InputError(
                f"source {number}, {width:g} Hz wide at {offset:g} Hz, does not suit a rate of "
                f"{self.rate:g}; it must lie within ± half of that, and fill {_NARROWEST:g} of it"
            )

    @property
    def snapshots(self) -> int | None:
        return None if self.duration is None else round(self.duration * self.rate)

    def truth(self, time: float) -> list[tuple[float, float]]:
        """The (azimuth, elevation) in degrees of each source on the air at `time`."""
        moment = np.array([time])
        places = [source.places(moment)[0] for source in self.sources if source.on_air(moment)[0]]
        return [
            (float(azimuth), float(elevation)) for azimuth, elevation in map(angles_deg, places)
        ]


def delayed_period(source: Emitter) -> np.ndarray | None:
    """One period of the source's `waveform` as it arrives, from snapshot 0 on."""
    period = source.known_waveform
    return None if period is None else delayed(np.fft.fft(period), source.delay)
