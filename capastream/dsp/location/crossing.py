"""Where lines of bearing cross, how surely, and how well they agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.bearings import LineOfBearing
from capastream.dsp.location.geodesy import (
    EARTH_RADIUS,
    Place,
    along,
    east_north,
    moved,
    path,
    wrapped,
)
from capastream.dsp.location.least_squares import Rows, solve

_STEPS = 12
_STILL = 0.003
_FARTHEST_METRES = 10_000e3
# The ground reflects, so an elevation is never taken to be surer than this, in degrees².
_ELEVATION_FLOOR = 1.0
# Elevations that disagree cost a crossing no more than these odds, since they may be wrong.
_WORST_ELEVATIONS = math.log(20)
# Refraction bends a radio path as if the Earth were a third larger.
_RADIO_RADIUS = EARTH_RADIUS * 4 / 3
# Beyond this share of its distance, an error is too lopsided for an ellipse.
_VAGUEST = 0.25


@dataclass(frozen=True)
class Crossing:
    place: Place
    covariance: np.ndarray
    """Of the metres east and north."""
    altitude_m: float | None
    spare: int
    """How many more bearings and ranges it has than a place needs."""
    agreement: float
    """The log of how much likelier the spare ones are than if they pointed anywhere."""
    vague: bool
    fit: "_Fit"


class _Fit(NamedTuple):
    place: Place
    metres: float
    """From a typical station."""
    level: Rows
    rows: Rows
    """With the elevations, where they count."""
    evidence: float


def cross(lines: Sequence[LineOfBearing]) -> Crossing | None:
    """None where they meet behind a station, or nowhere."""
    start = _first_guess(lines)
    if start is None or (converged := _converged(lines, start, None)) is None:
        return None
    place, height, level = converged
    rows, alone, cost = level, solve([level]), 0.0
    if (guess := _height_guess(lines, place)) is not None:
        raised = _converged(lines, place, guess)
        cost = _WORST_ELEVATIONS
        if raised and (worse := (raised[2].chi_squared - level.chi_squared) / 2) < cost:
            (place, height, rows), cost = raised, max(worse, 0.0)
    fit = _Fit(
        place, median(path(e.place, place).metres for e in lines), level, rows, alone.evidence
    )
    _, (step,), (covariance,) = alone if rows is level else solve([rows])
    spare = len(lines) + sum(line.has_range for line in lines) - 2
    width = math.sqrt(2 * math.pi * fmean(line.variance for line in lines))
    covariance, vague = _stretched(covariance, fit.metres)
    altitude = height if any(line.altitude_m is not None for line in lines) else None
    agreement = alone.evidence - cost + spare * math.log(360 / width)
    return Crossing(moved(place, *step), covariance, altitude, spare, agreement, vague, fit)


def agreement_together(crossings: Sequence[Crossing]) -> float:
    """What their agreements gain, or lose, from each station's having one heading for all."""
    fits = [crossing.fit for crossing in crossings if crossing.spare]
    if len(fits) < 2:
        return 0.0
    return solve([fit.level for fit in fits]).evidence - sum(fit.evidence for fit in fits)


def fitted_together(crossings: Sequence[Crossing]) -> list[Crossing]:
    if len(crossings) < 2:
        return list(crossings)
    _, steps, covariances = solve([crossing.fit.rows for crossing in crossings])
    return [
        replace(
            crossing,
            place=moved(crossing.fit.place, *step),
            covariance=_stretched(covariance, crossing.fit.metres)[0],
        )
        for crossing, step, covariance in zip(crossings, steps, covariances, strict=True)
    ]


def velocity(lines: Sequence[LineOfBearing], place: Place) -> np.ndarray:
    """The metres a second east and north that turn the bearings; zero if they may be still."""
    turning = [line for line in lines if line.rate is not None]
    if len(turning) < 2 or math.prod(line.still for line in turning) > _STILL:
        return np.zeros(2)
    rates, variances = np.array([line.rate for line in turning]).T
    weights = 1 / np.maximum(variances, 1e-12)
    slopes = np.array([_sight(line, place)[1] for line in turning]) * np.sqrt(weights)[:, None]
    return np.linalg.lstsq(slopes, rates * np.sqrt(weights))[0]


def disagreement(line: LineOfBearing, crossing: Crossing) -> float:
    """In deviations, how far another `line` points from it."""
    miss, slope, *_ = _sight(line, crossing.place)
    return abs(miss) / math.sqrt(line.variance + slope @ crossing.covariance @ slope)


def _sight(line: LineOfBearing, place: Place) -> tuple[float, np.ndarray, float, np.ndarray]:
    """The line's miss and the bearing's slope; the distance, and the way in which it grows."""
    way = path(line.place, place)
    metres = max(way.metres, 1e-3)
    across = EARTH_RADIUS * math.sin(metres / EARTH_RADIUS)
    slope = math.degrees(1 / across) * east_north(way.final_bearing + 90)
    return wrapped(line.bearing - way.bearing), slope, metres, east_north(way.final_bearing)


def _first_guess(lines: Sequence[LineOfBearing]) -> Place | None:
    for line in lines:
        if line.has_range and line.nearness:
            return along(line.place, line.bearing, 1 / line.nearness.value)
    guesses = []
    for first, second in combinations(lines, 2):
        base = path(first.place, second.place)
        near = math.radians(first.bearing - base.bearing)
        far = math.radians(second.bearing - base.final_bearing)
        if math.sin(near) * (cut := math.sin(far - near)) > 0 and math.sin(far) * cut > 0:
            guesses.append(
                (abs(cut), first.bearing, first.place, base.metres * math.sin(far) / cut)
            )
    if not guesses:
        return None
    _, bearing, place, metres = max(guesses)
    return along(place, bearing, min(metres, _FARTHEST_METRES)) if metres > 0 else None


def _altitudes(lines: Sequence[LineOfBearing]) -> list[float]:
    usual = fmean([line.altitude_m for line in lines if line.altitude_m is not None] or [0.0])
    return [usual if line.altitude_m is None else line.altitude_m for line in lines]


def _height_guess(lines: Sequence[LineOfBearing], place: Place) -> float | None:
    """None unless some elevation is clearly off the horizon, where it would say nothing."""
    heights = [
        altitude + path(line.place, place).metres * math.tan(math.radians(min(angle.value, 89)))
        for line, altitude in zip(lines, _altitudes(lines), strict=True)
        if (angle := line.elevation) and angle.value**2 > 9 * (angle.variance + _ELEVATION_FLOOR)
    ]
    return median(heights) if heights else None


def _rows(lines: Sequence[LineOfBearing], place: Place, height: float | None) -> Rows:
    rows, stations = [], list[str]()
    for line, altitude in zip(lines, _altitudes(lines), strict=True):
        miss, slope, metres, outward = _sight(line, place)
        errors = line.random_variance, line.lasting_variance, line.heading_variance**0.5
        rows.append([miss, *slope, 0, *errors])
        if line.nearness is not None:
            scale, follows = line.nearness.variance**-0.5, line.nearness_slope
            left = line.nearness.value - 1 / metres - follows * miss
            slopes = -outward / metres**2 - follows * slope
            rows.append([scale * left, *(scale * slopes), 0, 1, 0, 0])
        if height is not None and line.elevation is not None:
            rise = height - altitude - metres**2 / (2 * _RADIO_RADIUS)
            miss = line.elevation.value - math.degrees(math.atan2(rise, metres))
            slopes = np.degrees([*(-rise * outward), metres]) / (rise**2 + metres**2)
            rows.append([miss, *slopes, line.elevation.variance + _ELEVATION_FLOOR, 0, 0])
        stations += [line.station] * (len(rows) - len(stations))
    table = np.array(rows)
    slopes, (random, lasting, headings) = table[:, 1 : 3 if height is None else 4], table.T[4:]
    return Rows(table[:, 0], slopes, random, lasting, headings, stations)


def _converged(
    lines: Sequence[LineOfBearing], place: Place, height: float | None
) -> tuple[Place, float | None, Rows] | None:
    """By Gauss-Newton steps, each short enough for the bearings to stay nearly linear."""
    for _ in range(_STEPS):
        rows = _rows(lines, place, height)
        deviations = np.sqrt(rows.variances)
        step, _, rank, _ = np.linalg.lstsq(
            rows.slopes / deviations[:, None], rows.misses / deviations, rcond=1e-7
        )
        if rank < len(step):
            return None
        nearest = min(path(line.place, place).metres for line in lines)
        if nearest >= _FARTHEST_METRES:
            return None
        if (length := math.hypot(*step)) < 1e-3 * nearest:
            return place, height, rows
        step *= min(1.0, nearest / (2 * length))
        place, height = moved(place, *step[:2]), None if height is None else height + step[2]
    return None


def _stretched(covariance: np.ndarray, metres: float) -> tuple[np.ndarray, bool]:
    """Errors in distance reach further out than in, so the ellipse is drawn for the outer two σ."""
    variances, axes = np.linalg.eigh(covariance)
    doubt = math.sqrt(abs(variances[1])) / metres
    variances[1] /= (1 - 2 * min(doubt, _VAGUEST)) ** 2
    return axes * variances @ axes.T, doubt > _VAGUEST
