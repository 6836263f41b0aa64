"""Cramér-Rao lower bounds on direction, for apertures and discrete arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.array import Array
from capastream.arrays.directions import separation_deg, unit_vectors
from capastream.arrays.geometries import Aperture, DiscreteArray, warn_if_lacks_areas
from capastream.arrays.layouts import rectangular
from capastream.dsp.channelizer.coverage import MAX_BINS, Coverage
from capastream.dsp.fisher import Waveforms, information, stochastic_information
from capastream.errors import InputError, check_switches

_NULL = 1e-13


@dataclass(frozen=True)
class Bound:
    """The least standard deviations for one source. None comes with the reason, in `singular`."""

    azimuth_std_deg: float | None
    elevation_std_deg: float | None
    singular: str | None = None
    range_std_m: float | None = None


def crlb(
    array: Array,
    sources: Sequence[tuple[float, ...]],
    snapshots: int,
    noise_power: float,
    *,
    known: bool = False,
    source_covariance: ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    stochastic: bool = False,
) -> list[Bound]:
    """Cramér-Rao bounds: the least errors that an unbiased estimator can have.

    An ideal aperture in field noise gets the bound of the continuous aperture, whatever its order.
    Behind a combiner, the bound is for the first `snapshots` of its cycle of patterns.

    Parameters
    ----------
    array : Aperture or DiscreteArray
        Its own response and noise covariance are taken into account.
    sources : list of (azimuth, elevation)
        In degrees. If all have a third number, it is their range from the origin in metres.
    snapshots : int
    noise_power : float
        σ², as a ratio to a source of power 1.
    known : bool
        Whether the receiver knows the waveforms.
    source_covariance : array, (sources, sources), optional
        By default they are uncorrelated, and of power 1.
    band : (low, high), optional
        The sources fill this band evenly. It is in Hz from the array's frequency, or from zero if
        that has none. `snapshots` is then the seconds times the bandwidth, and `noise_power` is the
        noise within the band.
    stochastic : bool
        Whether the waveforms are Gaussian with an unknown covariance, and not unknown constants.
        This bound is higher at a low SNR, where it is the one that an estimator can reach.

    Returns
    -------
    For each source, its `azimuth_std_deg` and `elevation_std_deg`, and `range_std_m` if it has a
    range. One that has no bound is None, and `singular` says why.

    Examples
    --------
    >>> (bound,) = cs.crlb(cs.Aperture((1, 1), 0.1), [(30, 45)], snapshots=2000, noise_power=1e-3)
    >>> round(bound.azimuth_std_deg, 4)
    0.0022
    """
    angles, ranges = _checked_sources(sources, array)
    if not (snapshots >= 1 and 0 < noise_power < np.inf):
        raise InputError("the number of snapshots and the noise power must be positive")
    check_switches(stochastic=stochastic)
    if known and stochastic:
        raise InputError("waveforms are either known or stochastic; leave out `stochastic=True`")
    waveforms: Waveforms = "known" if known else "stochastic" if stochastic else "deterministic"
    warn_if_lacks_areas(array)
    powers = _checked_covariance(source_covariance, len(angles))
    frequencies, shares = _frequencies(array, band)
    if band is not None:
        array.check_no_combiner("a band")
        array = array.replace(wavelength=array.speed / frequencies[-1])
    ideal = array.pattern is None and array.noise_covariance is None and array.combiner is None
    if isinstance(array, Aperture) and array.noise == "field" and ideal:
        across, along = (need + 12 for need in array.order_needed)
        array = Aperture(
            array.size, array.wavelength, (across, along), shape=array.shape, speed=array.speed
        )
    sky = array.sky
    seen = [sky.has_azimuth, sky.has_elevation, *[True] * (ranges is not None)]
    tuned = [array.replace(wavelength=array.speed / f) for f in frequencies] if band else [array]
    snrs = powers / noise_power
    each = [_information(one, angles, ranges, snrs, waveforms, seen, snapshots) for one in tuned]
    fisher = np.tensordot(shares, each, 1) * snapshots
    # The scale of the information about an angle that the geometry does not spoil.
    typical = 2 * snapshots / noise_power * _array_gain(array) / min(sky.beamwidths) ** 2
    typical *= np.mean(abs(array.model.response(*angles.T)) ** 2) if array.pattern else 1
    scales = np.sqrt(typical * np.maximum(powers.diagonal().real, 1e-300)).repeat(len(seen))
    if ranges is not None:  # A range shows only as far as the array is wide beside it.
        scales[2::3] *= np.ptp(array.positions, axis=0).max() / ranges
    strengths, axes = np.linalg.eigh(fisher / np.outer(scales, scales))
    lost = strengths < _NULL
    variances = (axes[:, ~lost] ** 2 / strengths[~lost]).sum(axis=1) / scales**2
    unbounded = ((axes[:, lost] ** 2).sum(axis=1) > 1e-6).reshape(-1, len(seen))
    deviations = np.sqrt(variances).reshape(-1, len(seen))
    if not known and ranges is None:
        points = sky.points(unit_vectors(*angles.T))
        unbounded[(sky.in_beamwidths(points[:, None] - points) < 1e-6).sum(axis=1) > 1] = True
    return [
        Bound(
            None if unbounded[source, 0] else math.degrees(deviations[source, 0]),
            None if unbounded[source, 1] else math.degrees(deviations[source, 1]),
            _reason(array, angles, source, unbounded[source]),
            None
            if ranges is None or unbounded[source, 2]
            else float(deviations[source, 2] * ranges[source]),
        )
        for source in range(len(angles))
    ]


def spda(aperture: Aperture, element_area: float) -> DiscreteArray:
    """The half-wavelength discrete array on an aperture, in the same noise field, to compare it
    with.

    Parameters
    ----------
    aperture : Aperture
    element_area : float
        What each element collects over, in m². Its noise is σ² over that.

    Returns
    -------
    A `DiscreteArray`, for `crlb`.
    """
    aperture.check_tuned()
    spacing = aperture.wavelength / 2
    if not 0 < element_area <= spacing**2 * (1 + 1e-9):
        raise InputError(f"the element area must be above 0 and at most (λ/2)² = {spacing**2:g} m²")
    counts = [max(1, int(side / spacing + 1e-9)) for side in aperture.size]
    positions = rectangular((counts[0], counts[1]), spacing)
    if aperture.shape != "rectangle":
        positions = positions[np.linalg.norm(2 * positions / aperture.size, axis=1) <= 1]
    return DiscreteArray(positions, aperture.wavelength, weights=element_area, speed=aperture.speed)


def _frequencies(array: Array, band: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes across the band, and each one's share of it."""
    if (limits := Coverage(band).band) is None:
        array.check_tuned()
        return np.array([array.frequency]), np.ones(1)
    low, high = np.add(limits, array.frequency * array.tuned)
    if low <= 0:
        raise InputError(f"the band must lie above 0 Hz, and it begins at {low:g} Hz")
    # Two sources' overlap swings once for each cycle of delay across the array.
    swings = 2 * (high - low) * np.linalg.norm(np.ptp(array.positions, axis=0)) / array.speed
    roots, weights = np.polynomial.legendre.leggauss(min(16 + 4 * math.ceil(swings), MAX_BINS))
    return low + (high - low) * (roots + 1) / 2, weights / 2


def _checked_sources(
    sources: Sequence[tuple[float, ...]], array: Array
) -> tuple[np.ndarray, np.ndarray | None]:
    """Their angles, and their ranges if they have any."""
    try:
        table = np.array(sources, float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] not in (2, 3) or not np.isfinite(table).all():
        raise InputError(
            "give each source as a finite (azimuth, elevation) in degrees, "
            "or all of them with a range in metres too"
        )
    if (abs(table[:, 1]) > 90).any():
        raise InputError("an elevation must be from -90 to 90 degrees; the order is azimuth first")
    if table.shape[1] == 2:
        return table, None
    if table[:, 2].min() <= (radius := np.linalg.norm(array.positions, axis=1).max()):
        raise InputError(f"a range must be beyond the farthest node, which is at {radius:.3g} m")
    return table[:, :2], table[:, 2]


def _checked_covariance(matrix: ArrayLike | None, count: int) -> np.ndarray:
    powers = np.eye(count, dtype=complex) if matrix is None else np.array(matrix, complex)
    if (
        powers.shape != (count, count)
        or not np.allclose(powers, powers.conj().T)
        or np.linalg.eigvalsh(powers)[0] < -1e-9 * abs(powers).max()
    ):
        raise InputError(f"the source covariance must be {count} × {count} positive semidefinite")
    return powers


def _information(
    array: Array,
    angles: np.ndarray,
    ranges: np.ndarray | None,
    snrs: np.ndarray,
    waveforms: Waveforms,
    seen: list[bool],
    snapshots: int,
) -> np.ndarray:
    """Of one snapshot, for the azimuth, elevation and any range of each source in turn."""
    steering = array.model.response(angles[:, 0], angles[:, 1], None, ranges)
    slopes = array.model.slopes(angles[:, 0], angles[:, 1], ranges) * np.array(seen)[:, None]
    if (chains := array.chains) is None:
        whiten = array.noise_model.whiten
        return information(whiten(steering), whiten(slopes), snrs, waveforms)
    counts, steerings, all_slopes = chains.dwell_counts(snapshots), [], []
    for place in np.flatnonzero(counts).tolist():
        _, transform, dimensions = chains.whitened(place)
        steerings.append(steering @ transform[:dimensions].T)
        all_slopes.append(slopes @ transform[:dimensions].T)
    shares = counts[counts > 0] / snapshots
    if waveforms == "stochastic":
        return stochastic_information(steerings, all_slopes, snrs, shares)
    each = [information(*pair, snrs, waveforms) for pair in zip(steerings, all_slopes, strict=True)]
    return np.tensordot(shares, each, 1)


def _array_gain(array: Array) -> float:
    """The SNR of a source of power σ², or behind a combiner, its mean over directions."""
    if array.chains is None:
        return float((array.whitening**2).sum())
    return float((abs(array.chains.whitened(0).transform) ** 2).sum())


def _reason(array: Array, angles: np.ndarray, source: int, unbounded: np.ndarray) -> str | None:
    if not unbounded.any():
        return None
    directions = unit_vectors(*angles.T)
    seen = array.sky.directions(array.sky.points(directions))
    if unbounded.all() and (separation_deg(seen, seen[source]) < 0.05).sum() > 1:
        return "the array sees another source in the same place"
    if array.sky.dimensions == 1:
        return "a line of nodes gives one angle, and none along its own axis"
    if abs(angles[source, 1]) > 89.9 and not unbounded[1]:
        return "azimuth is undefined at the zenith"
    if array.sky.dimensions == 2 and abs(directions[source] @ array.sky.axes[2]) < 1e-3:
        return "a flat array cannot measure the angle out of its plane at its horizon"
    if array.combiner is not None:
        return "the chains and patterns are too few for these sources"
    return "the array cannot separate these sources"
