"""A bank of Kalman filters, one for each track, as interacting multiple models.

The models differ in how sharply they let a source turn. The data weighs them, so one setting
suits a fixed mast and a swerving drone. All carry an acceleration, since even a steady turn
through the sky is a curve in direction cosines. Time is in windows.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# For each model, in radians and windows: how much speed and acceleration change in a window,
# how long an acceleration lasts, and how likely the model is.
_SWERVE = np.array([1e-6, 1e-5, 2e-3, 6e-2])
_JERK = np.array([1e-8, 1e-4, 2e-3, 1e-2])
_PERSISTENCE = np.array([1.0, 1e3, 5.0, 0.5])
_PRIOR = np.array([0.45, 0.45, 0.07, 0.03])
_SWITCHES_PER_WINDOW = 0.05


@dataclass(frozen=True)
class Observations:
    """Mean points of stretches of path, centred `epochs` after the filters' time."""

    points: np.ndarray
    covariances: np.ndarray
    epochs: np.ndarray
    epoch_stds: np.ndarray
    durations: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Observations":
        return Observations(*(part[rows] for part in vars(self).values()))


class FilterBank:
    """A state is a point, its velocity and its acceleration. Arrays go by track, then model."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._states = np.empty((0, len(_PRIOR), 3 * rank))
        self._covariances = np.empty((0, len(_PRIOR), 3 * rank, 3 * rank))
        self._weights = np.empty((0, len(_PRIOR)))

    def add(self, state: np.ndarray, covariance: np.ndarray, age: float) -> None:
        """Start a track from its state `age` windows ago."""
        step, models = _motion(self._rank, age)[0][1], len(_PRIOR)
        self._states = np.concatenate([self._states, [[step @ state] * models]])
        covariance = step @ covariance @ step.T
        self._covariances = np.concatenate([self._covariances, [[covariance] * models]])
        self._weights = np.vstack([self._weights, _PRIOR])

    def keep(self, rows: np.ndarray) -> None:
        self._states, self._covariances = self._states[rows], self._covariances[rows]
        self._weights = self._weights[rows]

    def predict(self, elapsed: float) -> None:
        stay = np.exp(-_SWITCHES_PER_WINDOW * elapsed)
        switching = stay * np.eye(len(_PRIOR)) + (1 - stay) * _PRIOR[:, None]
        origins = switching * self._weights[:, None]
        self._weights = origins.sum(axis=2)
        origins /= self._weights[:, :, None]
        mixed = _blend(origins, self._states, self._covariances)
        self._states, self._covariances = self._ahead(*mixed, elapsed)

    def means(self) -> np.ndarray:
        """(tracks, 3, rank): each track's point, velocity and acceleration."""
        return np.asarray(self._weights[:, None] @ self._states).reshape(-1, 3, self._rank)

    def forecast(self, ahead: float) -> tuple[np.ndarray, np.ndarray]:
        """Each track's state and covariance, `ahead` windows on."""
        states, covariances = self._ahead(self._states, self._covariances, ahead)
        states, covariances = _blend(self._weights[:, None], states, covariances)
        return states[:, 0], covariances[:, 0]

    def likelihoods(self, seen: Observations) -> np.ndarray:
        """(tracks, observations): the log of each pairing's probability density."""
        tracks, count = len(self._weights), len(seen.points)
        rows, columns = np.divmod(np.arange(tracks * count), count)
        logs = self._innovate(rows, seen[columns])[3]
        return np.logaddexp.reduce(logs, axis=1).reshape(tracks, count)

    def update(self, rows: np.ndarray, seen: Observations) -> None:
        errors, cross, inverse, logs = self._innovate(rows, seen)
        gains = cross @ inverse
        self._states[rows] += (gains @ errors[..., None])[..., 0]
        covariances = self._covariances[rows] - gains @ cross.swapaxes(2, 3)
        self._covariances[rows] = (covariances + covariances.swapaxes(2, 3)) / 2
        weights = np.maximum(np.exp(logs - logs.max(axis=1, keepdims=True)), 1e-12)
        self._weights[rows] = weights / weights.sum(axis=1, keepdims=True)

    def _innovate(self, rows: np.ndarray, seen: Observations) -> tuple[np.ndarray, ...]:
        rank, states, epochs = self._rank, self._states[rows], seen.epochs
        terms = np.stack([epochs**0, epochs, epochs**2 / 2 + seen.durations**2 / 24], axis=1)
        sensing = (terms[:, :, None, None] * np.eye(rank)).reshape(-1, 1, 3 * rank, rank)
        errors = seen.points[:, None] - (states[:, :, None] @ sensing)[:, :, 0]
        cross = self._covariances[rows] @ sensing
        slip = states[..., rank : 2 * rank] * seen.epoch_stds[:, None, None]
        swerve = np.outer(abs(epochs) ** 3 / 3, _SWERVE**2)[..., None, None] + 1e-18
        spread = sensing.swapaxes(2, 3) @ cross + seen.covariances[:, None]
        spread += slip[..., None] * slip[..., None, :] + swerve * np.eye(rank)
        inverse = np.linalg.inv(spread)
        distances = (errors[..., None, :] @ inverse @ errors[..., None])[..., 0, 0]
        sizes = np.linalg.slogdet(2 * np.pi * spread)[1]
        return errors, cross, inverse, np.log(self._weights[rows]) - (distances + sizes) / 2

    def _ahead(
        self, states: np.ndarray, covariances: np.ndarray, elapsed: float
    ) -> tuple[np.ndarray, np.ndarray]:
        step, noise = _motion(self._rank, round(elapsed, 9))
        return (step @ states[..., None])[..., 0], step @ covariances @ step.swapaxes(1, 2) + noise


@lru_cache(maxsize=16)
def _motion(rank: int, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Each model's transition matrix and process noise over `t` windows."""
    swerve = np.array([[t**3 / 3, t**2 / 2, 0], [t**2 / 2, t, 0], [0, 0, 0]])
    jerk = np.array(
        [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    )
    steps, noises = [], []
    for swerving, jerking, lasting in zip(_SWERVE, _JERK, _PERSISTENCE, strict=True):
        gained = -lasting * np.expm1(-t / lasting)
        step = np.array(
            [[1, t, lasting * (t - gained)], [0, 1, gained], [0, 0, 1 - gained / lasting]]
        )
        steps.append(np.kron(step, np.eye(rank)))
        noises.append(np.kron(swerving**2 * swerve + jerking**2 * jerk, np.eye(rank)))
    return np.array(steps), np.array(noises)


def _blend(
    weights: np.ndarray, states: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each mixture in (tracks, mixtures, models) `weights`."""
    means = weights @ states
    offsets = states[:, None] - means[:, :, None]
    between = (offsets * weights[..., None]).swapaxes(2, 3) @ offsets
    tracks, models, size = states.shape
    within = weights @ covariances.reshape(tracks, models, size * size)
    return means, within.reshape(between.shape) + between
