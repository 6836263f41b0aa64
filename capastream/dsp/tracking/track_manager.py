"""Tracks from detections: assign, update or coast, delete, start."""

import math
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean

import numpy as np
import scipy
from msgspec.structs import replace

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement, Track, TrackEvent
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.manifold.angles import angle_rates, direction_fields
from capastream.dsp.tracking.extras import TrackExtras
from capastream.dsp.tracking.imm import RECENT_WINDOWS, ImmBank, Observations, rotated
from capastream.dsp.tracking.measurements import in_other_channels, measurements_of
from capastream.dsp.tracking.turning import Turn, can_turn, rotation, steadied
from capastream.settings import Settings, setting

MAX_TRACKS = 128
# Detections hold for the window's centre, and tracks for its end.
_LAG = 0.5
_CONFIRMING_HITS = 3
# How far an unseen source may stray from its course in a window, in radians.
_GATE_GROWTH = 0.02
# A true detection falls outside the gate this seldom, even with all its error along one axis.
_GATE_VARIANCES = 2 * critical_value(1 / 2, 6e-7)
# The gate also holds half a beamwidth for bias, but with broad beams no more radians than this.
_WIDEST_BIAS = 0.15
# The χ² quantile that widens the gate against jumps, in variances of a track's usual detection.
_JUMP_VARIANCES = 2 * critical_value(1 / 2, SIGNIFICANCE)
# Beyond this cost, in log-likelihood, a model is simply wrong, and distance is the better guide.
_WORST_COST = 50
# Two detections repel within this, and within 0.7 of how far they pass each other in a window.
_MERGED_BEAMWIDTHS, _PASSING_REACH = 0.2, 0.7
_FASTEST_PASSING_BEAMWIDTHS = 0.7
# They do so mostly along their course, and by this share of that variance across it.
_ACROSS = 0.2
_CONFIRMING_WINDOWS = 0.2
# What a new source's speed may be, in radians a window; and how that may change, as a share.
_NEW_SPEED, _NEW_ACCELERATION = 0.05, 0.01
_FORBIDDEN = 1e9
# The offset of a detection in another channel, which no gate or lobe can reach.
_FAR = 1e9
_NO_POINTS = np.empty(0)
_SAME_LOBE_BEAMWIDTHS = 0.5


class TrackerSettings(Settings):
    coast: float | None = setting(
        None,
        "The seconds that a silent source keeps its track. By default 1, or two windows if longer.",
        live=True,
        ge=0,
    )
    confirm: float | None = setting(
        None,
        "The seconds that a track must last to be confirmed. By default a fifth of a window. A "
        "source that only just passes the test must last a window more.",
        live=True,
        ge=0,
    )

    def coast_for(self, window: float) -> float:
        return max(1.0, 2 * window) if self.coast is None else self.coast


@dataclass
class _TrackRecord:
    """A track's bookkeeping, with ages in seconds."""

    id: int
    silence: float
    extras: TrackExtras
    variance: float
    """Of its usual detection."""
    age: float = 0.0
    unseen: float = 0.0
    gap: float = 0.0
    """What is left of the time that it last went unseen. That fades over a window of hits."""
    hits: int = 1
    misses: int = 0
    confirmed: bool = False

    @property
    def gate_time(self) -> float:
        """The first detection after a gap is only part of one measurement, and may be wrong."""
        return self.unseen + self.gap


def _variance(measurement: Measurement) -> float:
    return sum([row[n] for n, row in enumerate(measurement.covariance)]) + 1e-30


class TrackManager:
    def __init__(
        self, sky: Sky, settings: TrackerSettings | None = None, first_id: int = 1
    ) -> None:
        self.sky = sky
        self.settings = settings or TrackerSettings()
        self.next_id = first_id
        self._filters = ImmBank(sky.dimensions)
        self._records: list[_TrackRecord] = []
        self._window = 1.0
        """The seconds in the filters' unit of time."""

    def step(
        self, detections: list[Detection], elapsed: float, window: float, turn: Turn | None = None
    ) -> tuple[list[Track], list[TrackEvent]]:
        """Take the detections of a `window` seconds long, `elapsed` seconds after the last."""
        # The filters go from one window's centre to the next, and `elapsed` from end to end.
        advance = max(0.0, elapsed - _LAG * (window - self._window))
        if window != self._window:
            self._filters.change_unit(window / self._window)
            self._window = window
        measurements = measurements_of(detections, self.sky)
        if (turn := turn if turn and can_turn(self.sky) else None) is not None:
            self._filters.rotate(rotation(self.sky, turn.since_last))
            measurements = [steadied(each, self.sky, turn) for each in measurements]
        for record in self._records:
            record.age, record.silence = record.age + elapsed, record.silence + elapsed
            record.unseen, record.misses = record.unseen + elapsed, record.misses + 1
        if self._records:
            self._filters.predict(min(advance / window, 1e4))
        # Overlapping windows repeat each other, so together they count as one measurement.
        overlap = max(1.0, window / elapsed)
        taken = (
            self._update(measurements, overlap, window) if self._records and measurements else []
        )
        for row, record in enumerate(self._records):
            if record.misses and record.unseen - elapsed < _LAG * window <= record.unseen:
                self._filters.halt(row)
        events = self._confirm(window) + self._delete(window)
        for number, measurement in enumerate(measurements):
            if number not in taken and len(self._records) < MAX_TRACKS:
                self._start(measurement, overlap, window)
        return self._report(window, turn), events

    def end_unheard(self, gap: float, window: float) -> list[TrackEvent]:
        """End the tracks whose coast time runs out in `gap` seconds with no windows."""
        coast = self.settings.coast_for(window)
        return self._end([record.silence + gap > coast for record in self._records])

    def end_all(self) -> list[TrackEvent]:
        return self._end([True] * len(self._records))

    def _update(self, measurements: list[Measurement], overlap: float, window: float) -> list[int]:
        seen = Observations(
            np.array([each.point for each in measurements]),
            np.array([each.covariance for each in measurements]) * overlap,
            np.array(
                [(m.epoch, m.epoch_std * math.sqrt(overlap), m.duration) for m in measurements]
            ),
        )
        variances = [_variance(each) for each in measurements]
        means = self._filters.means()
        points, velocities = means[:, 0], means[:, 1]
        expected = points[:, None] + seen.timings[:, :1] * velocities[:, None]
        channels = [record.extras.channel for record in self._records]
        apart = in_other_channels(channels, [each.channel for each in measurements])
        if any(each.aliases for each in measurements) or any(
            r.extras.aliases for r in self._records
        ):
            measurements = self._in_tracked_lobes(measurements, seen, expected, apart)
            points = self._filters.means()[:, 0]
        offsets = seen.points - expected
        offsets[apart] = _FAR
        self._allow_for_merging(seen, points, velocities, offsets)
        if pairs := self._assign(measurements, seen, offsets, velocities, overlap, window):
            self._filters.update(np.array(pairs), seen, 1 / overlap)
        for row, column in pairs:
            record = self._records[row]
            if record.unseen > RECENT_WINDOWS * window:  # It has no recent course to be held to.
                self._filters.recent[row] = 0
            record.variance *= (variances[column] / record.variance) ** (0.5 / overlap)
            record.gap += record.unseen * (1 - 1 / record.misses)
            record.gap *= 1 - 1 / overlap
            record.hits, record.misses, record.unseen = record.hits + 1, 0, 0.0
            record.silence = (_LAG - measurements[column].on_air[1]) * window
            record.extras.update(measurements[column], overlap)
        return [column for _, column in pairs]

    def _in_tracked_lobes(
        self,
        measurements: list[Measurement],
        seen: Observations,
        expected: np.ndarray,
        apart: np.ndarray,
    ) -> list[Measurement]:
        """Bring each measurement and its track into one lobe, changing `seen` and `expected`."""
        moved = list(measurements)
        for column, measurement in enumerate(measurements):
            lobes = np.array([0 * seen.points[column], *measurement.aliases])
            offsets = seen.points[column] + lobes - expected[:, column, None]
            offsets[apart[:, column]] = _FAR
            distances = self.sky.in_beamwidths(offsets).min(axis=0)
            if distances.min() < _SAME_LOBE_BEAMWIDTHS:
                best = int(distances.argmin())
                seen.points[column] += lobes[best]
                others = np.delete(lobes, best, axis=0) - lobes[best]
                moved[column] = replace(measurement, aliases=others.tolist())
                continue
            # The lobe that a track followed has set, or has been ruled out.
            for row, record in enumerate(self._records):
                jumps = np.reshape(record.extras.aliases, (-1, self.sky.dimensions))
                near = self.sky.in_beamwidths(offsets[row, 0] - jumps) < _SAME_LOBE_BEAMWIDTHS
                if near.any():
                    self._filters.shift(row, jumps[near.argmax()])
                    expected[row] += jumps[near.argmax()]
                    record.extras.aliases = []
                    break
        return moved

    def _allow_for_merging(
        self, seen: Observations, points: np.ndarray, velocities: np.ndarray, offsets: np.ndarray
    ) -> None:
        """Detections of sources that pass each other merge or repel, so trust them less."""
        beams = self.sky.in_beamwidths
        confirmed = [row for row, record in enumerate(self._records) if record.confirmed]
        places, farthest = points.tolist(), self.sky.widest_beam
        close = [
            (a, b)
            for a, b in combinations(confirmed, 2)
            if math.dist(places[a], places[b]) < farthest
        ]
        if not close:
            return
        channels, pairs = [record.extras.channel for record in self._records], np.array(close)
        if not len(pairs := pairs[~in_other_channels(channels, channels)[tuple(pairs.T)]]):
            return
        gaps, passings = (np.subtract(*part[pairs.T]) for part in (points, velocities))
        # A wrong velocity must not grow the doubt that keeps it from being corrected.
        passings /= np.maximum(1, beams(passings) / _FASTEST_PASSING_BEAMWIDTHS)[:, None]
        reaches = _MERGED_BEAMWIDTHS + _PASSING_REACH * beams(passings)
        for pair in np.flatnonzero(beams(gaps) < reaches):
            near = (beams(offsets[pairs[pair]]) < reaches[pair]).any(axis=0)
            spread = np.outer(passings[pair], passings[pair])
            if near.sum() == 1:
                spread += np.outer(gaps[pair], gaps[pair])
            seen.covariances[near] += spread + _ACROSS * spread.trace() * np.eye(
                self.sky.dimensions
            )

    def _is_jump(self, row: int, strayed: float, rate: list[float], window: float) -> bool:
        """Whether a detection is too far from the course that the track had until lately.

        When a neighbour takes over within one beam, the detections pass from one to the other in
        steps that each fit the gate. A source that really moves so fast shows a rate of its own.
        """
        record = self._records[row]
        windows = RECENT_WINDOWS + record.gate_time / window
        reach = _WIDEST_BIAS + windows * (_GATE_GROWTH + math.hypot(*rate))
        return strayed**2 > reach**2 + _JUMP_VARIANCES * record.variance

    def _assign(
        self,
        measurements: list[Measurement],
        seen: Observations,
        offsets: np.ndarray,
        velocities: np.ndarray,
        overlap: float,
        window: float,
    ) -> list[tuple[int, int]]:
        """The likeliest (track, observation) pairs as a whole. Confirmed tracks choose first."""
        nearby = min(_WIDEST_BIAS, fmean(self.sky.beamwidths.tolist()) / 2)
        gate_growths = [
            [nearby + (_GATE_GROWTH + math.hypot(*velocity)) * record.gate_time / window]
            for record, velocity in zip(self._records, velocities.tolist(), strict=True)
        ]
        gates = gate_growths + np.sqrt(
            seen.covariances.trace(0, 1, 2) * (_GATE_VARIANCES / overlap)
        )
        distances = np.sqrt(np.vecdot(offsets, offsets)) / gates
        rows, columns = (distances <= 1).nonzero()
        strayed = (offsets[rows, columns] + self._filters.recent[rows, 0]).tolist()
        gated = [
            (row, column)
            for row, column, offset in zip(rows.tolist(), columns.tolist(), strayed, strict=True)
            if not self._is_jump(row, math.hypot(*offset), measurements[column].rate, window)
        ]
        if len({row for row, _ in gated}) == len({column for _, column in gated}) == len(gated):
            return gated  # Nothing competes.
        costs, inside = np.full(distances.shape, _FORBIDDEN), tuple(np.transpose(gated))
        likelihoods = self._filters.likelihoods(np.array(gated), seen)
        costs[inside] = np.minimum(-likelihoods, _WORST_COST + distances[inside])
        pairs = []
        for confirmed in (True, False):
            own = [row for row, record in enumerate(self._records) if record.confirmed == confirmed]
            for row, column in zip(*scipy.optimize.linear_sum_assignment(costs[own]), strict=True):
                if costs[own[row], column] < _FORBIDDEN:
                    pairs.append((own[row], int(column)))
                    costs[:, column] = _FORBIDDEN
        return pairs

    def _confirm(self, window: float) -> list[TrackEvent]:
        wait = (
            _CONFIRMING_WINDOWS * window if self.settings.confirm is None else self.settings.confirm
        )
        events = []
        for record in self._records:
            # A false alarm stays for as long as its snapshots are in the window.
            age = wait + window * record.extras.marginal
            due = record.hits >= _CONFIRMING_HITS and record.age >= age * (1 - 1e-6)
            if due and not record.confirmed and not record.misses:
                record.confirmed = True
                events.append(TrackEvent(event="birth", id=record.id))
        return events

    def _delete(self, window: float) -> list[TrackEvent]:
        coast = self.settings.coast_for(window)
        over = [
            record.misses > 0 and record.silence > coast if record.confirmed else record.misses > 1
            for record in self._records
        ]
        return self._end(over)

    def _end(self, over: list[bool]) -> list[TrackEvent]:
        if not any(over):
            return []
        ended = [record for record, gone in zip(self._records, over, strict=True) if gone]
        self._filters.keep(~np.array(over))
        self._records = [record for record in self._records if record not in ended]
        return [TrackEvent(event="death", id=record.id) for record in ended if record.confirmed]

    def _start(self, measurement: Measurement, overlap: float, window: float) -> None:
        dimensions, rate = self.sky.dimensions, np.array(measurement.rate)
        variance = min(measurement.rate_variance, _NEW_SPEED**2 + rate @ rate)
        # A steady turn accelerates by the square of its speed, and a tighter one by more.
        bend = (2 * (rate @ rate + variance)) ** 2 + _NEW_ACCELERATION**2 * rate @ rate
        spreads = [variance * measurement.epoch_std**2 * overlap, variance, bend]
        covariance = np.diag(np.repeat(spreads, dimensions))
        covariance[:dimensions, :dimensions] += np.array(measurement.covariance) * overlap
        state = np.concatenate([measurement.point, rate, 0 * rate])
        self._filters.add(state, covariance, -measurement.epoch)
        silence = (_LAG - measurement.on_air[1]) * window
        self._records.append(
            _TrackRecord(
                self.next_id,
                silence,
                TrackExtras(measurement),
                _variance(measurement),
            )
        )
        self.next_id += 1

    def _report(self, window: float, turn: Turn | None) -> list[Track]:
        if not self._records:
            return []
        sky, dimensions = self.sky, self.sky.dimensions
        states, covariances = self._filters.forecast(_LAG)
        if turn is not None:
            states, covariances = rotated(states, covariances, rotation(sky, turn.to_stop))
        points = states[:, :dimensions]
        per_window = angle_rates(sky, points, states[:, dimensions : 2 * dimensions])
        if turn is not None:
            per_window[:, 0] += turn.per_window
        rates = (per_window / window).tolist()
        extras = [record.extras for record in self._records]
        fields = direction_fields(
            sky,
            points,
            covariances[:, :dimensions, :dimensions] + [each.lasting for each in extras],
            [
                point + each.aliases if each.aliases else _NO_POINTS
                for point, each in zip(points, extras, strict=True)
            ],
            [each.curvature for each in extras],
        )
        return [
            Track(
                **direction,
                frequency_hz=record.extras.signal and record.extras.signal[0],
                bandwidth_hz=record.extras.signal and record.extras.signal[1],
                pilot=record.extras.pilot,
                id=record.id,
                state="tentative"
                if not record.confirmed
                else "coasting"
                if record.misses
                else "confirmed",
                azimuth_rate_deg_s=rate[0] if sky.has_azimuth else None,
                elevation_rate_deg_s=rate[1] if sky.has_elevation else None,
            )
            for record, direction, rate in zip(self._records, fields, rates, strict=True)
        ]
