"""A bank of Kalman filters, one for each track, as interacting multiple models.

The models differ in how sharply they let a source turn. The data weighs them, so one setting
suits a fixed mast and a manoeuvring drone. All carry an acceleration, since even a steady turn
through the sky is a curve in direction cosines. Time is in windows.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from capastream.dsp.tracking.kalman import correct, match_moments, propagate

# For each model, in radians and windows: how much speed and acceleration change in a window,
# how long an acceleration lasts, and how likely the model is.
_MANOEUVRE = np.array([1e-6, 1e-5, 2e-3, 6e-2])
_JERK = np.array([1e-8, 1e-4, 2e-3, 1e-2])
_PERSISTENCE = np.array([1.0, 1e3, 5.0, 0.5])
_PRIOR = np.array([0.45, 0.45, 0.07, 0.03])
_SWITCHES_PER_WINDOW = 0.05
RECENT_WINDOWS = 2.0
"""A correction counts as recent for about so long. One change of source disturbs a whole window."""


class Observations(NamedTuple):
    """Mean points of stretches of path."""

    points: np.ndarray
    covariances: np.ndarray
    timings: np.ndarray
    """Rows of a stretch's centre after the filters' time, the error of that, and its duration."""


class ImmBank:
    """A state is a point, its velocity and its acceleration. Arrays go by track, then model."""

    def __init__(self, dimensions: int) -> None:
        self._dimensions = dimensions
        self._states = np.empty((0, len(_PRIOR), 3 * dimensions))
        self._covariances = np.empty((0, len(_PRIOR), 3 * dimensions, 3 * dimensions))
        self._weights = np.empty((0, len(_PRIOR)))
        self.recent = np.empty((0, 2, dimensions))
        """How far recent corrections have taken each point and velocity from their old course."""

    def add(self, state: np.ndarray, covariance: np.ndarray, age: float) -> None:
        """Start a track from its state `age` windows ago."""
        step, models = _motion(self._dimensions, age)[0][1], len(_PRIOR)
        self._states = np.concatenate([self._states, [[step @ state] * models]])
        covariance = step @ covariance @ step.T
        self._covariances = np.concatenate([self._covariances, [[covariance] * models]])
        self._weights = np.vstack([self._weights, _PRIOR])
        self.recent = np.concatenate([self.recent, np.zeros((1, *self.recent.shape[1:]))])

    def keep(self, rows: np.ndarray) -> None:
        self._states, self._covariances = self._states[rows], self._covariances[rows]
        self._weights, self.recent = self._weights[rows], self.recent[rows]

    def shift(self, row: int, offset: np.ndarray) -> None:
        self._states[row, :, : self._dimensions] += offset

    def rotate(self, rotation: np.ndarray) -> None:
        self._states, self._covariances = rotated(self._states, self._covariances, rotation)
        self.recent = self.recent @ rotation.T

    def change_unit(self, ratio: float) -> None:
        """Restate velocities and accelerations for windows that are `ratio` times as long."""
        scales = np.repeat([1, ratio, ratio**2], self._dimensions)
        self._states = self._states * scales
        self._covariances = self._covariances * np.outer(scales, scales)
        self.recent[:, 1] *= ratio

    def halt(self, row: int) -> None:
        """Undo the recent corrections of a track that owes most of its velocity to them."""
        (point, velocity, _), (moved, gained) = self.means()[row], self.recent[row]
        if 2 * gained @ velocity > velocity @ velocity:
            self._states[row, :, : self._dimensions] = point - moved
            self._states[row, :, self._dimensions :] = self.recent[row] = 0

    def predict(self, elapsed: float) -> None:
        self.recent[:, 0] += elapsed * self.recent[:, 1]
        origins = _switching(round(elapsed, 9)) * self._weights[:, None]
        self._weights = origins.sum(axis=2)
        mixed = match_moments(origins / self._weights[:, :, None], self._states, self._covariances)
        self._states, self._covariances = propagate(
            *_motion(self._dimensions, round(elapsed, 9)), *mixed
        )

    def means(self) -> np.ndarray:
        """(tracks, 3, dimensions): each track's point, velocity and acceleration."""
        return np.asarray(self._weights[:, None] @ self._states).reshape(-1, 3, self._dimensions)

    def forecast(self, ahead: float) -> tuple[np.ndarray, np.ndarray]:
        """Each track's state and covariance, `ahead` windows on."""
        moved = propagate(*_motion(self._dimensions, ahead), self._states, self._covariances)
        states, covariances = match_moments(self._weights[:, None], *moved)
        return states[:, 0], covariances[:, 0]

    def likelihoods(self, pairs: np.ndarray, seen: Observations) -> np.ndarray:
        """The log of each (track, observation) pair's probability density."""
        banks = self._states, self._covariances, self._weights
        states, covariances, weights = (part[pairs[:, 0]] for part in banks)
        copies = np.column_stack([np.arange(len(pairs)), pairs[:, 1]])
        return correct(states, covariances, weights, _MANOEUVRE, copies, *seen)

    def update(self, pairs: np.ndarray, seen: Observations, elapsed: float) -> None:
        """Correct the track of each (track, observation) pair, `elapsed` after the last window."""
        before = self.means()
        correct(self._states, self._covariances, self._weights, _MANOEUVRE, pairs, *seen)
        self.recent[pairs[:, 0]] *= math.exp(-elapsed / RECENT_WINDOWS)
        self.recent += (self.means() - before)[:, :2]


def rotated(
    states: np.ndarray, covariances: np.ndarray, rotation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    whole = np.kron(np.eye(3), rotation)
    return states @ whole.T, whole @ covariances @ whole.T


@lru_cache(maxsize=16)
def _switching(t: float) -> np.ndarray:
    """The chance of being in each row's model, `t` windows after being in each column's."""
    stay = np.exp(-_SWITCHES_PER_WINDOW * t)
    return stay * np.eye(len(_PRIOR)) + (1 - stay) * _PRIOR[:, None]


@lru_cache(maxsize=16)
def _motion(dimensions: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Each model's transition matrix and process noise over `t` windows."""
    manoeuvre = np.array([[t**3 / 3, t**2 / 2, 0], [t**2 / 2, t, 0], [0, 0, 0]])
    jerk = np.array(
        [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    )
    steps, noises = [], []
    for manoeuvring, jerking, lasting in zip(_MANOEUVRE, _JERK, _PERSISTENCE, strict=True):
        gained = -lasting * np.expm1(-t / lasting)
        step = np.array(
            [[1, t, lasting * (t - gained)], [0, 1, gained], [0, 0, 1 - gained / lasting]]
        )
        steps.append(np.kron(step, np.eye(dimensions)))
        noises.append(np.kron(manoeuvring**2 * manoeuvre + jerking**2 * jerk, np.eye(dimensions)))
    return np.array(steps), np.array(noises)
