"""Tracks from detections: assign, update or coast, delete, start."""

import math
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean

import numpy as np
from scipy.optimize import linear_sum_assignment

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement, Track, TrackEvent
from capastream.dsp.manifold.angles import angle_fields, angle_rates
from capastream.dsp.tracking.imm import FilterBank, Observations
from capastream.errors import InputError

MAX_TRACKS = 128
# Detections hold for the window's centre, and tracks for its end.
_LAG = 0.5
_CONFIRMING_HITS = 3
# How far an unseen source may stray from its course in a window, in radians.
_WANDER = 0.02
_MERGED_BEAMS = 0.2
_FASTEST_PASSING_BEAMS = 0.7
_FORBIDDEN = 1e9


@dataclass(frozen=True, kw_only=True)
class TrackerSettings:
    coast: float | None = None
    """Seconds that a silent source keeps its track. By default 1 s, or two windows if longer."""
    confirm: float | None = None
    """Seconds that a track must last to be confirmed. By default a fifth of a window."""

    def __post_init__(self) -> None:
        for name, seconds in (("coast", self.coast), ("confirm", self.confirm)):
            if seconds is not None and not 0 <= seconds < math.inf:
                raise InputError(f"{name} must be zero or more seconds, not {seconds}")

    def coast_for(self, window: float) -> float:
        return max(1.0, 2 * window) if self.coast is None else self.coast


@dataclass
class _Life:
    """A track's bookkeeping, with ages in seconds."""

    id: int
    silence: float
    age: float = 0.0
    unseen: float = 0.0
    hits: int = 1
    misses: int = 0
    confirmed: bool = False


class TrackKeeper:
    def __init__(
        self, sky: Sky, settings: TrackerSettings | None = None, first_id: int = 1
    ) -> None:
        self.sky = sky
        self.settings = settings or TrackerSettings()
        self.next_id = first_id
        self._filters = FilterBank(sky.rank)
        self._lives: list[_Life] = []

    def step(
        self, detections: list[Detection], elapsed: float, window: float
    ) -> tuple[list[Track], list[TrackEvent]]:
        """Take the detections of a `window` seconds long, `elapsed` seconds after the last."""
        measurements = [found.measurement for found in detections if found.measurement is not None]
        for life in self._lives:
            life.age, life.silence = life.age + elapsed, life.silence + elapsed
            life.unseen, life.misses = life.unseen + elapsed, life.misses + 1
        if self._lives:
            self._filters.predict(min(elapsed / window, 1e4))
        # Overlapping windows repeat each other, so together they count as one measurement.
        overlap = max(1.0, window / elapsed)
        taken = self._update(measurements, overlap, window) if self._lives and measurements else []
        events = self._confirm(window) + self._delete(window)
        for number, measurement in enumerate(measurements):
            if number not in taken and len(self._lives) < MAX_TRACKS:
                self._start(measurement, overlap, window)
        return self._report(window), events

    def end_unheard(self, gap: float, window: float) -> list[TrackEvent]:
        """End the tracks whose coast time runs out in `gap` seconds with no windows."""
        coast = self.settings.coast_for(window)
        return self._end([life.silence + gap > coast for life in self._lives])

    def end_all(self) -> list[TrackEvent]:
        return self._end([True] * len(self._lives))

    def _update(self, measurements: list[Measurement], overlap: float, window: float) -> list[int]:
        seen = Observations(
            np.array([each.point for each in measurements]),
            np.array([each.covariance for each in measurements]) * overlap,
            np.array(
                [(m.epoch, m.epoch_std * math.sqrt(overlap), m.duration) for m in measurements]
            ),
        )
        means = self._filters.means()
        points, velocities = means[:, 0], means[:, 1]
        offsets = seen.points - points[:, None] - seen.timings[:, :1] * velocities[:, None]
        self._allow_for_encounters(seen, points, velocities, offsets)
        if pairs := self._assign(seen, offsets, velocities, overlap, window):
            self._filters.update(pairs, seen)
        for row, column in pairs:
            life = self._lives[row]
            life.hits, life.misses, life.unseen = life.hits + 1, 0, 0.0
            life.silence = (_LAG - measurements[column].heard[1]) * window
        return [column for _, column in pairs]

    def _allow_for_encounters(
        self, seen: Observations, points: np.ndarray, velocities: np.ndarray, offsets: np.ndarray
    ) -> None:
        """Detections of sources that pass each other merge or repel, so trust them less."""
        beams = self.sky.beams
        confirmed = [row for row, life in enumerate(self._lives) if life.confirmed]
        places, farthest = points.tolist(), self.sky.widest_beam
        close = [
            (a, b)
            for a, b in combinations(confirmed, 2)
            if math.dist(places[a], places[b]) < farthest
        ]
        if not close:
            return
        pairs = np.array(close)
        gaps, passings = (np.subtract(*part[pairs.T]) for part in (points, velocities))
        # A wrong velocity must not grow the doubt that keeps it from being corrected.
        passings /= np.maximum(1, beams(passings) / _FASTEST_PASSING_BEAMS)[:, None]
        reaches = _MERGED_BEAMS + 0.7 * beams(passings)
        for pair in np.flatnonzero(beams(gaps) < reaches):
            near = (beams(offsets[pairs[pair]]) < reaches[pair]).any(axis=0)
            spread = np.outer(passings[pair], passings[pair])
            if near.sum() == 1:
                spread += np.outer(gaps[pair], gaps[pair])
            seen.covariances[near] += spread + 0.2 * spread.trace() * np.eye(self.sky.rank)

    def _assign(
        self,
        seen: Observations,
        offsets: np.ndarray,
        velocities: np.ndarray,
        overlap: float,
        window: float,
    ) -> list[tuple[int, int]]:
        """The likeliest (track, observation) pairs as a whole. Confirmed tracks choose first."""
        nearby = min(0.15, fmean(self.sky.beamwidths.tolist()) / 2)
        strays = [
            [nearby + (_WANDER + math.hypot(*velocity)) * life.unseen / window]
            for life, velocity in zip(self._lives, velocities.tolist(), strict=True)
        ]
        reach = strays + np.sqrt(seen.covariances.trace(0, 1, 2) * (5**2 / overlap))
        reached = np.sqrt(np.vecdot(offsets, offsets)) / reach
        costs = np.minimum(-self._filters.likelihoods(seen), 50 + reached)
        costs[reached > 1] = _FORBIDDEN
        pairs = []
        for confirmed in (True, False):
            rows = [row for row, life in enumerate(self._lives) if life.confirmed == confirmed]
            for row, column in zip(*linear_sum_assignment(costs[rows]), strict=True):
                if costs[rows[row], column] < _FORBIDDEN:
                    pairs.append((rows[row], int(column)))
                    costs[:, column] = _FORBIDDEN
        return pairs

    def _confirm(self, window: float) -> list[TrackEvent]:
        wait = 0.2 * window if self.settings.confirm is None else self.settings.confirm
        events = []
        for life in self._lives:
            ripe = life.hits >= _CONFIRMING_HITS and life.age >= wait * (1 - 1e-6)
            if ripe and not life.confirmed and not life.misses:
                life.confirmed = True
                events.append(TrackEvent(event="birth", id=life.id))
        return events

    def _delete(self, window: float) -> list[TrackEvent]:
        coast = self.settings.coast_for(window)
        over = [
            life.misses > 0 and life.silence > coast if life.confirmed else life.misses > 1
            for life in self._lives
        ]
        return self._end(over)

    def _end(self, over: list[bool]) -> list[TrackEvent]:
        if not any(over):
            return []
        ended = [life for life, gone in zip(self._lives, over, strict=True) if gone]
        self._filters.keep(~np.array(over))
        self._lives = [life for life in self._lives if life not in ended]
        return [TrackEvent(event="death", id=life.id) for life in ended if life.confirmed]

    def _start(self, measurement: Measurement, overlap: float, window: float) -> None:
        rank, rate = self.sky.rank, np.array(measurement.rate)
        variance = min(measurement.rate_variance, 0.05**2 + rate @ rate)
        # A steady turn accelerates by the square of its speed, and a tighter one by more.
        bend = (2 * (rate @ rate + variance)) ** 2 + 1e-4 * rate @ rate
        spreads = [variance * measurement.epoch_std**2 * overlap, variance, bend]
        covariance = np.diag(np.repeat(spreads, rank))
        covariance[:rank, :rank] += np.array(measurement.covariance) * overlap
        state = np.concatenate([measurement.point, rate, 0 * rate])
        self._filters.add(state, covariance, -measurement.epoch)
        self._lives.append(_Life(self.next_id, silence=(_LAG - measurement.heard[1]) * window))
        self.next_id += 1

    def _report(self, window: float) -> list[Track]:
        if not self._lives:
            return []
        sky, rank = self.sky, self.sky.rank
        states, covariances = self._filters.forecast(_LAG)
        points = states[:, :rank]
        rates = (angle_rates(sky, points, states[:, rank : 2 * rank]) / window).tolist()
        fields = angle_fields(sky, points, covariances[:, :rank, :rank])
        return [
            Track(
                **direction,
                id=life.id,
                state="tentative"
                if not life.confirmed
                else "coasting"
                if life.misses
                else "confirmed",
                azimuth_rate_deg_s=rate[0] if sky.has_azimuth else None,
                elevation_rate_deg_s=rate[1] if sky.has_elevation else None,
            )
            for life, direction, rate in zip(self._lives, fields, rates, strict=True)
        ]
