"""A moving station's track: the place of a transmitter that stands still, from all its bearings.

The unknowns are its bearing and nearness from where it was first heard, in which the fit is well
behaved from the first bearing on: modified polar coordinates.
"""

import math
from weakref import WeakSet

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from capastream.dsp.location.bearing_track import BearingTrack, Component
from capastream.dsp.location.bearings import Bearing, Estimate, LineOfBearing
from capastream.dsp.location.geodesy import Place, east_north, path, wrapped

_NEAREST_METRES = 150.0
_PRIOR = np.diag([0.0, _NEAREST_METRES**2])
# Errors from the surroundings and the array last for about this far a drive, or this wide a turn.
_SITE_METRES, _SITE_TURN_DEG = 100.0, 45.0
# Their variance, as a share of the heading's.
_SITE_SHARE = 0.25
_POSITION_ERROR_METRES = 3.0
_MOST_ROWS = 96
# Where it can say no better than this what the next bearing should be, any wild one would fit.
_VAGUEST_DEG = 10.0
_STUDENT_DEGREES = 6
_STEPS = 8
# The columns of its table. `_SITE` grows by one over a stretch that shares its errors.
_EAST, _NORTH, _BEARING, _VARIANCE, _SITE, _COUNT, _BAR = range(7)


class RunningFix(BearingTrack):
    def __init__(self, station: str, first: Bearing) -> None:
        super().__init__(station, first)
        self._anchor, self._previous = first.place, first
        self._rows = np.array(
            [[0, 0, first.lobes[0], first.variance * first.repeats, 0, 1, first.variance]]
        )
        self._state = np.array([first.lobes[0], 0.0])
        self._headings = [0.0, 0.0, 0.0]
        """How far the station has turned since, and the least and most of that."""
        self.heard_with: WeakSet[BearingTrack] = WeakSet()
        """The confirmed tracks that have had a bearing in the same update."""
        self.misfit = 1.0
        """How many times the expected variance its lasting errors have."""
        self._fit()

    @property
    def turned(self) -> float:
        return self._headings[2] - self._headings[1]

    def lines(self, time: float) -> list[LineOfBearing]:
        """Its aliases turn with the station, so they are no lines from its first place."""
        return super().lines(time)[:1]

    def _seen_from(self, place: Place) -> tuple[np.ndarray, float]:
        """That place in the plane about the anchor, and how far north there is turned."""
        way = path(self._anchor, place)
        return way.metres * east_north(way.bearing), wrapped(way.bearing - way.final_bearing)

    def forecast(self, time: float, place: Place) -> list[Component]:
        position, turn = self._seen_from(place)
        expected, slopes, nearness = _predicted(self._state, position)
        doubt = slopes @ self._covariance @ slopes
        usable = doubt <= _VAGUEST_DEG**2 + 4 * self._bar
        noise = self._unknown_scatter + self.misfit * self._site_variance(nearness, self._bar)
        return [(float(usable), expected - turn, doubt + noise)]

    def _site_variance(self, nearness: np.ndarray, bars: np.ndarray | float) -> np.ndarray:
        misplaced = np.degrees(_POSITION_ERROR_METRES * nearness) ** 2
        return self._lasting_share * bars + _SITE_SHARE * self.latest.heading_variance + misplaced

    def _take(self, batch: Bearing) -> None:
        (place, turn), last = self._seen_from(batch.place), self._rows[-1]
        swing, self._previous = wrapped(batch.heading - self._previous.heading), batch
        heading = self._headings[0] + swing
        self._headings = [heading, min(heading, self._headings[1]), max(heading, self._headings[2])]
        site = last[_SITE] + math.dist(place, last[:2]) / _SITE_METRES + abs(swing) / _SITE_TURN_DEG
        self._rows = np.vstack(
            [self._rows, [*place, batch.lobes[0] + turn, batch.variance, site, 1, self._bar]]
        )
        if len(self._rows) > _MOST_ROWS:
            self._join_closest()
        self._fit()

    def _join_closest(self) -> None:
        """Two neighbours become one, which misses the fit by the mean of their misses."""
        expected = _predicted(self._state, self._rows[:, :2])[0]
        apart = np.hypot(*np.diff(self._rows[:, :2], axis=0).T) / _SITE_METRES
        row = int(np.argmin(apart + np.abs(wrapped(np.diff(expected)))))
        pair = self._rows[row : row + 2]
        weights = self._trust[row : row + 2] if row + 2 <= len(self._trust) else np.ones(2)
        weights = weights / pair[:, _VARIANCE]
        joined = weights @ pair / weights.sum()
        miss = weights @ wrapped(pair[:, _BEARING] - expected[row : row + 2]) / weights.sum()
        joined[_BEARING] = _predicted(self._state, joined[None, :2])[0][0] + miss
        joined[_VARIANCE], joined[_COUNT] = 1 / weights.sum(), pair[:, _COUNT].sum()
        self._rows = np.vstack([self._rows[:row], joined, self._rows[row + 2 :]])

    def _fit(self) -> None:
        """Generalised least squares, with Student's t weights against bearings that are off."""
        rows, trust = self._rows, np.ones(len(self._rows))
        alike = np.exp(-np.abs(rows[:, _SITE, None] - rows[:, _SITE]))
        for _ in range(_STEPS):
            expected, slopes, nearness = _predicted(self._state, rows[:, :2])
            misses = wrapped(rows[:, _BEARING] - expected)
            site = self._site_variance(nearness, rows[:, _BAR])
            errors = alike * np.sqrt(np.outer(site, site)) + self.latest.heading_variance
            errors += np.diag(rows[:, _VARIANCE] / trust)
            solved = cho_solve(cho_factor(errors), np.column_stack([slopes, misses]))
            covariance = np.linalg.inv(slopes.T @ solved[:, :2] + _PRIOR)
            step = covariance @ (slopes.T @ solved[:, 2] - _PRIOR @ self._state)
            # Close to the path the bearings swing fast, and a whole step can overshoot.
            step /= max(1.0, np.abs(slopes @ step).max() / 30)
            self._state = self._state + step
            left = misses - slopes @ step
            squares = left**2 / (rows[:, _VARIANCE] + site + self.latest.heading_variance)
            before, trust = (
                trust,
                np.minimum(1, (_STUDENT_DEGREES + 1) / (_STUDENT_DEGREES + squares)),
            )
            if np.abs(slopes @ step).max() < 0.5 and np.abs(trust - before).max() < 0.5:
                break
        self._trust = trust
        # What the rows share shows in their misses, though not in their scatter.
        shared = np.mean(left[1:] * left[:-1] * trust[1:]) if len(rows) > 8 else 0.0
        self.misfit = max(1.0, float(shared / site.mean()))
        # A range that rests on one bearing is as doubtful as that bearing.
        weighted = slopes * (trust / (rows[:, _VARIANCE] + site / rows[:, _COUNT]))[:, None]
        plain = np.linalg.inv(slopes.T @ weighted + _PRIOR)
        leverages = np.vecdot(slopes @ plain, weighted) / rows[:, _COUNT]
        resting = min(0.99, max(0.0, leverages[1:].max(initial=0)))
        self._covariance = covariance * self.misfit / (1 - resting)

    def line(self, time: float) -> LineOfBearing:
        (own, cross), (_, nearness) = self._covariance
        return LineOfBearing(
            station=self.station,
            place=self._anchor,
            bearing=self._state[0],
            random_variance=own,
            nearness=Estimate(self._state[1], nearness - cross**2 / own),
            nearness_slope=cross / own,
        )


def _predicted(state: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each of `places`: the bearing, its slopes by the state, and the nearness."""
    ahead, nearness = east_north(state[0]), state[1]
    east, north = (ahead - nearness * places).T
    squares = np.maximum(east * east + north * north, 1e-12)
    by_bearing = (north * ahead[1] + east * ahead[0]) / squares
    by_nearness = np.degrees(east * places[..., 1] - north * places[..., 0]) / squares
    slopes = np.array([by_bearing, by_nearness]).T
    return np.degrees(np.arctan2(east, north)), slopes, np.abs(nearness) / np.sqrt(squares)
