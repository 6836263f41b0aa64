"""The compiled algebra of the tracks' Kalman filters. Arrays go by track, then model."""

import math

import numpy as np

from capastream.dsp.common.jit import compiled


@compiled("float64:3", "float64:3", "float64:4", brief=True, ordered=True)
def match_moments(
    weights: np.ndarray, states: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of each mixture in (tracks, mixtures, models) `weights`."""
    (tracks, mixtures, models), size = weights.shape, states.shape[2]
    means, spreads = np.zeros((tracks, mixtures, size)), np.zeros((tracks, mixtures, size, size))
    for track in range(tracks):
        for mixture in range(mixtures):
            shares, mean = weights[track, mixture], means[track, mixture]
            for model in range(models):
                for i in range(size):
                    mean[i] += shares[model] * states[track, model, i]
            for model in range(models):
                state, within = states[track, model], covariances[track, model]
                for i in range(size):
                    for j in range(size):
                        between = (state[i] - mean[i]) * (state[j] - mean[j])
                        spreads[track, mixture, i, j] += shares[model] * (within[i, j] + between)
    return means, spreads


@compiled("float64:3", "float64:3", "float64:3", "float64:4", brief=True, ordered=True)
def propagate(
    steps: np.ndarray, noises: np.ndarray, states: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F x and F P Fᵀ + Q, with each model's F from `steps` and Q from `noises`."""
    tracks, models, size = states.shape
    moved, spreads = np.zeros(states.shape), np.zeros(covariances.shape)
    for track in range(tracks):
        for model in range(models):
            step, before, after = steps[model], covariances[track, model], spreads[track, model]
            for i in range(size):
                for k in range(size):
                    moved[track, model, i] += step[i, k] * states[track, model, k]
                    after[i, k] += noises[model, i, k]
                    half = 0.0
                    for j in range(size):
                        half += step[i, j] * before[j, k]
                    for j in range(size):
                        after[i, j] += half * step[j, k]
    return moved, spreads


@compiled(
    "out float64:1", "out float64:2", "float64:1", "float64:2", "float64:1", "float64", ordered=True
)
def _observe(
    state: np.ndarray,
    covariance: np.ndarray,
    point: np.ndarray,
    noise: np.ndarray,
    timing: np.ndarray,
    manoeuvre: float,
) -> float:
    """Correct one filter by an observed `point`, and return the log of its probability density."""
    (dimensions, size), epoch = (len(point), len(state)), timing[0]
    terms = (1.0, epoch, epoch**2 / 2 + timing[2] ** 2 / 24)
    # The joint distribution of the state and the observation, which comes last.
    mean, joint = np.zeros(size + dimensions), np.zeros((size + dimensions, size + dimensions))
    for i in range(size):
        mean[i] = state[i]
        mean[size + i % dimensions] += terms[i // dimensions] * state[i]
        for j in range(size):
            cross = terms[i // dimensions] * covariance[i, j]
            joint[i, j] = covariance[i, j]
            joint[size + i % dimensions, j] += cross
            joint[size + i % dimensions, size + j % dimensions] += terms[j // dimensions] * cross
    for a in range(dimensions):
        joint[size + a, size + a] += abs(epoch) ** 3 / 3 * manoeuvre**2 + 1e-18
        for b in range(dimensions):
            slip = state[dimensions + a] * state[dimensions + b] * timing[1] ** 2
            joint[size + a, size + b] += noise[a, b] + slip
    # Condition on one coordinate at a time. Only the lower triangle is kept up.
    density = 0.0
    for k in range(size + dimensions - 1, size - 1, -1):
        error, variance = point[k - size] - mean[k], max(joint[k, k], 1e-18)
        density -= (error**2 / variance + math.log(2 * math.pi * variance)) / 2
        for i in range(k):
            gain = joint[k, i] / variance
            mean[i] += gain * error
            for j in range(i + 1):
                joint[i, j] -= gain * joint[k, j]
    for i in range(size):
        state[i] = mean[i]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = joint[i, j]
    return density


@compiled(
    *("out float64:3", "out float64:4", "out float64:2", "float64:1"),
    *("int64:2", "float64:2", "float64:3", "float64:2"),
    brief=True,
    ordered=True,
)
def correct(
    states: np.ndarray,
    covariances: np.ndarray,
    weights: np.ndarray,
    manoeuvres: np.ndarray,
    pairs: np.ndarray,
    points: np.ndarray,
    noises: np.ndarray,
    timings: np.ndarray,
) -> np.ndarray:
    """Correct the track of each (track, observation) pair, and return the pairs' log densities."""
    densities, logs = np.empty(len(pairs)), np.empty(len(manoeuvres))
    for pair in range(len(pairs)):
        track, seen, best = pairs[pair, 0], pairs[pair, 1], -math.inf
        for model in range(len(manoeuvres)):
            state, covariance = states[track, model], covariances[track, model]
            logs[model] = math.log(weights[track, model]) + _observe(
                state, covariance, points[seen], noises[seen], timings[seen], manoeuvres[model]
            )
            best = max(best, logs[model])
        total = 0.0
        for model in range(len(manoeuvres)):
            weights[track, model] = max(math.exp(logs[model] - best), 1e-12)
            total += weights[track, model]
        for model in range(len(manoeuvres)):
            weights[track, model] /= total
        densities[pair] = best + math.log(total)
    return densities
