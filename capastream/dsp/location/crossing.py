"""Where lines of bearing cross, how surely, and how well they agree, for many groups at once.

A group is a row of line numbers, padded on the right with -1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capastream.dsp.location.bearings import LineOfBearing
from capastream.dsp.location.geodesy import EARTH_RADIUS, Place, all_moved, paths
from capastream.dsp.location.least_squares import Fit, Rows, solve_each, solve_together
from capastream.dsp.location.line_table import LineTable, equations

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
    dof: int
    """The degrees of freedom: how many more bearings and ranges it has than a place needs."""
    agreement: float
    """The log-likelihood ratio of the redundant ones, against uniformly random bearings."""
    vague: bool


class Crossings:
    """Of the `groups` that meet, when fitted from `starts`. `kept` has their row numbers.

    Arrays have a row for each, and most are named as in `Crossing`.
    """

    def __init__(self, lines: LineTable, groups: np.ndarray, starts: np.ndarray) -> None:
        dof = np.sum((groups >= 0) * (1 + lines.has_range[groups]), axis=1) - 2
        fitted = converged(lines, groups, starts)
        enough = np.flatnonzero(dof[fitted.kept] >= 0)
        self._lines, self.kept = lines, fitted.kept[enough]
        self.groups, self.dof = groups[self.kept], dof[self.kept]
        self._origins, self._metres = fitted.places[enough], fitted.metres[enough]
        self._heights = np.full(len(enough), np.nan)
        self.level = fitted.rows.take(enough)
        """The rows without the elevations."""
        self.evidence, self._steps, covariances = solve_each(self.level)
        costs = self._use_elevations(covariances)
        present = self.groups >= 0
        self._typical = _medians(np.where(present, self._metres, np.nan))
        self.places = all_moved(self._origins, self._steps)
        self.covariances, self.vague = _stretched(covariances, self._typical)
        variances = np.sum(lines.variance[self.groups] * present, axis=1) / present.sum(axis=1)
        widths = np.sqrt(2 * np.pi * variances)
        self.agreement = self.evidence - costs + self.dof * np.log(360 / widths)

    def __getitem__(self, number: int) -> Crossing:
        group, height = self.groups[number], float(self._heights[number])
        has_datum = not np.isnan(self._lines.altitude[group[group >= 0]]).all()
        return Crossing(
            Place(*self.places[number].tolist()),
            self.covariances[number].copy(),
            height if has_datum and not math.isnan(height) else None,
            int(self.dof[number]),
            float(self.agreement[number]),
            bool(self.vague[number]),
        )

    def fitted_together(self, numbers: np.ndarray) -> list[Crossing]:
        """These crossings, with one heading error at each station for all of them."""
        if len(numbers) < 2:
            return [self[number] for number in numbers]
        origins = self._origins[numbers]
        rows, _ = _rows(self._lines, self.groups[numbers], origins, self._heights[numbers])
        _, steps, covariances = solve_together(rows, self._lines.stations)
        places = all_moved(origins, steps).tolist()
        covariances, _ = _stretched(covariances, self._typical[numbers])
        return [
            replace(self[number], place=Place(*place), covariance=covariance)
            for number, place, covariance in zip(numbers, places, covariances, strict=True)
        ]

    def _use_elevations(self, covariances: np.ndarray) -> np.ndarray:
        """Refit in three dimensions where that holds. Returns the log odds that it costs each."""
        lines, costs = self._lines, np.zeros(len(self.groups))
        # An elevation says nothing unless it is clearly off the horizon.
        telling = lines.elevation**2 > 9 * (lines.elevation_variance + _ELEVATION_FLOOR)
        telling = telling[self.groups] & (self.groups >= 0)
        if not len(tried := np.flatnonzero(telling.any(axis=1))):
            return costs
        groups = self.groups[tried]
        rises = self._metres[tried] * np.tan(np.radians(np.minimum(lines.elevation[groups], 89)))
        guesses = _medians(np.where(telling[tried], _altitudes(lines, groups) + rises, np.nan))
        raised = converged(lines, groups, self._origins[tried], guesses)
        worse = (raised.rows.chi_squared - self.level.chi_squared[tried[raised.kept]]) / 2
        good = np.flatnonzero(worse < _WORST_ELEVATIONS)
        used = tried[raised.kept[good]]
        costs[tried] = _WORST_ELEVATIONS
        costs[used] = np.maximum(worse[good], 0)
        self._origins[used], self._heights[used] = raised.places[good], raised.heights[good]
        self._metres[used] = raised.metres[good]
        _, self._steps[used], covariances[used] = solve_each(raised.rows.take(good))
        return costs


class Converged(NamedTuple):
    kept: np.ndarray
    """The numbers of the groups that converged. The other fields have only those."""
    places: np.ndarray
    heights: np.ndarray
    rows: Rows
    metres: np.ndarray
    """From each line's station."""


def converged(
    lines: LineTable, groups: np.ndarray, starts: np.ndarray, heights: np.ndarray | None = None
) -> Converged:
    """By Gauss-Newton steps, each short enough for the bearings to stay nearly linear."""
    level, places = heights is None, starts.copy()
    heights = np.full(len(groups), np.nan) if heights is None else heights.copy()
    done, active = np.zeros(len(groups), bool), np.arange(len(groups))
    rows, metres = latest = _rows(lines, groups, places, None if level else heights)
    for _ in range(_STEPS):
        fit, nearest = Fit(latest[0], latest[0].variances), latest[1].min(axis=1)
        lengths = np.sqrt(np.vecdot(fit.steps, fit.steps))
        sound, settled = fit.determined & (nearest < _FARTHEST_METRES), lengths < 1e-3 * nearest
        done[active[sound & settled]] = True
        going = sound & ~settled
        if not len(active := active[going]):
            break
        steps = fit.steps[going] * np.minimum(1, nearest[going] / (2 * lengths[going]))[:, None]
        places[active] = all_moved(places[active], steps[:, :2])
        heights[active] += steps[:, -1]
        latest = _rows(lines, groups[active], places[active], None if level else heights[active])
        rows.misses[active], rows.slopes[:, active] = latest[0].misses, latest[0].slopes
        metres[active] = latest[1]
    kept = np.flatnonzero(done)
    return Converged(kept, places[kept], heights[kept], rows.take(kept), metres[kept])


def first_guesses(lines: LineTable, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups of one or two lines that have a range or meet ahead of both, and about where."""
    swapped = (pairs[:, 1] >= 0) & ~lines.has_range[pairs[:, 0]] & lines.has_range[pairs[:, 1]]
    first, second = np.where(swapped[:, None], pairs[:, ::-1], pairs).T
    bearing, final_bearing, base = paths(lines.place[first], lines.place[second])
    near = np.radians(lines.bearing[first] - bearing)
    far = np.radians(lines.bearing[second] - final_bearing)
    cut, ranged = np.sin(far - near), lines.has_range[first]
    ahead = (np.sin(near) * cut > 0) & (np.sin(far) * cut > 0) & (base > 0) & (second >= 0)
    kept = np.flatnonzero(ranged | ahead)
    metres = np.where(ranged, 1, base * np.sin(far))[kept]
    metres /= np.where(ranged, lines.nearness[first], cut)[kept]
    turns = np.radians(lines.bearing[first[kept]])
    steps = np.minimum(metres, _FARTHEST_METRES) * np.array([np.sin(turns), np.cos(turns)])
    return pairs[kept], all_moved(lines.place[first[kept]], steps.T)


def velocity(lines: Sequence[LineOfBearing], place: Place) -> np.ndarray:
    """The metres a second east and north that turn the bearings; zero if they may be still."""
    turning = [line for line in lines if line.rate is not None]
    if len(turning) < 2 or math.prod(line.still for line in turning) > _STILL:
        return np.zeros(2)
    rates, variances = np.array([line.rate for line in turning]).T
    weights = np.maximum(variances, 1e-12) ** -0.5
    rows, _ = _rows(LineTable.of(turning), np.arange(len(turning))[None], np.array([place]), None)
    slopes = rows.slopes[:, 0, : len(turning)] * weights
    return np.linalg.lstsq(slopes.T, rates * weights)[0]


def _rows(
    table: LineTable, groups: np.ndarray, places: np.ndarray, heights: np.ndarray | None
) -> tuple[Rows, np.ndarray]:
    """The bearings' rows, then any nearnesses' and any elevations'; and the lines' distances."""
    present = groups >= 0
    lines = table.take(groups)
    bearing, final_bearing, metres = sights = np.ones((3, *groups.shape))
    sights[:, present] = paths(lines.place[present], places[present.nonzero()[0]])
    metres, turns = np.maximum(metres, 1e-3), np.radians(final_bearing)
    outward, zero = np.array([np.sin(turns), np.cos(turns)]), np.zeros(groups.shape)
    misses, east, north = equations(lines, bearing, outward, metres)
    # Each block has the misses, three slopes, three kinds of error, and whether the row counts.
    errors = lines.random, lines.lasting, lines.heading
    blocks = [[misses[0], east[0], north[0], zero, *errors, present]]
    if not np.isnan(table.nearness).all():
        counts = present & ~np.isnan(lines.nearness)
        blocks.append([misses[-1], east[-1], north[-1], zero, zero + 1, zero, zero, counts])
    if heights is not None:
        rise = heights[:, None] - _altitudes(table, groups) - metres**2 / (2 * _RADIO_RADIUS)
        miss = lines.elevation - np.degrees(np.arctan2(rise, metres))
        slopes = np.degrees([*(-rise * outward), metres]) / (rise**2 + metres**2)
        variances = lines.elevation_variance + _ELEVATION_FLOOR
        blocks.append([miss, *slopes, variances, zero, zero, present & ~np.isnan(miss)])
        # A group with no height gets one row that holds that unknown at zero.
        held = np.isnan(heights)[:, None] & (np.arange(groups.shape[1]) == 0)
        blocks.append([zero, zero, zero, zero + 1 / metres, zero + 1, zero, zero, held])
    whole = np.concatenate(blocks, axis=-1)
    counts = whole[-1] > 0
    whole = np.where(counts, whole[:-1], np.array([0, 0, 0, 0, 1, 0, 0])[:, None, None])
    slopes = whole[1 : 3 if heights is None else 4]
    stations, dof = np.tile(lines.station, len(blocks)), counts.sum(axis=1) - len(slopes)
    rows = Rows(whole[0], slopes, whole[4], whole[5], whole[6], stations, dof)
    return rows, np.where(present, metres, np.inf)


def _altitudes(lines: LineTable, groups: np.ndarray) -> np.ndarray:
    """A station with none is given the mean of its group's."""
    altitudes = lines.altitude[groups]
    known = (groups >= 0) & ~np.isnan(altitudes)
    usual = np.where(known, altitudes, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, altitudes, usual[:, None])


def _medians(values: np.ndarray) -> np.ndarray:
    """Of each row, ignoring NaN. `np.nanmedian` takes ten times as long."""
    counts, ordered, rows = (~np.isnan(values)).sum(axis=1), np.sort(values), np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def _stretched(covariances: np.ndarray, metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Errors in distance reach further out than in, so the ellipse is drawn for the outer two σ."""
    variances, axes = np.linalg.eigh(covariances)
    doubts = np.sqrt(np.abs(variances[:, 1])) / metres
    variances[:, 1] /= (1 - 2 * np.minimum(doubts, _VAGUEST)) ** 2
    return axes * variances[:, None] @ axes.mT, doubts > _VAGUEST
