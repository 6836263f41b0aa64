"""The compiled algebra of a fit: from inner products to residuals, a cost and its derivatives."""

import inspect
import math

import numpy as np

from capastream.dsp.common.jit import compiled

# A wave adds nothing to a cell in which all but this share of it is in the span of the others.
_LEAST_NEW = 1e-6


@compiled("out complex128:2", "out int64:1", "float64:1", "int64", brief=True, ordered=True)
def _sweep(matrix: np.ndarray, states: np.ndarray, weights: np.ndarray, capacity: int) -> int:
    """Gauss-Jordan steps on one cell's Gram matrix [[P, Q], [Qᴴ, R]], for the sources in it.

    They leave [[P⁻¹, P⁻¹Q], [·, R − QᴴP⁻¹Q]]: the amplitudes, and the other columns' products
    with the sources projected out. Sources whose state is 0 enter greedily, and get the state 1.
    """
    data, members = len(matrix) - len(weights), 0
    for _ in range(min(capacity, len(states))):
        best, highest = -1, -1.0
        for m in range(len(states)):
            if states[m] == 0 and matrix[m, m].real > _LEAST_NEW:
                gain = 0.0
                for k in range(len(weights)):
                    part = matrix[m, data + k]
                    gain += weights[k] * (part.real**2 + part.imag**2) / matrix[m, m].real
                if gain > highest:
                    best, highest = m, gain
        if best < 0:
            break
        states[best], members = 1, members + 1
        pivot, scale = matrix[best], 1 / matrix[best, best].real
        pivot[best] = 1
        for j in range(len(pivot)):
            pivot[j] *= scale
        for i in range(len(matrix)):
            if i != best:
                row, factor = matrix[i], matrix[i, best]
                row[best] = 0
                for j in range(len(row)):
                    row[j] -= factor * pivot[j]
    return members


@compiled("complex128:3", "int64", "float64:2", "int64:1", brief=True, ordered=True)
def residuals_without(
    grams: np.ndarray, count: int, weights: np.ndarray, capacities: np.ndarray
) -> np.ndarray:
    """(cells, sources, rows): each vector's unexplained share, with each source left out."""
    (cells, size, _), rows = grams.shape, weights.shape[1]
    residuals, states = np.empty((cells, count, rows)), np.empty(count, np.int64)
    matrix, skipped = np.empty((count + rows, count + rows), np.complex128), size - rows - count
    for c in range(cells):
        for m in range(count):
            for i in range(count + rows):
                for j in range(count + rows):
                    matrix[i, j] = grams[c, i + skipped * (i >= count), j + skipped * (j >= count)]
            for other in range(count):
                states[other] = -(other == m)
            _sweep(matrix, states, weights[c], capacities[c])
            for k in range(rows):
                residuals[c, m, k] = max(1 + matrix[count + k, count + k].real, 0.0)
    return residuals


@compiled("int64", "int64", "int64", "float64", brief=True, ordered=True)
def _freedom(channels: int, sources: int, rank: int, angle_cost: float) -> float:
    """The complex ones of a vector's residual. Each source takes one for its amplitude, and those
    whose direction this vector must supply take the `angle_cost` too."""
    return channels - sources - max(min(sources, 1), sources - max(rank, 1) + 1) * angle_cost


degrees_of_freedom = inspect.unwrap(_freedom)
"""The same in Python, which needs no compiling of its own."""


@compiled(
    *("complex128:3", "float64:2", "int64:1", "int64:1", "float64:2"),
    *("int64", "float64", "float64", "float64:2", "float64:1"),
    *("out complex128:3", "out float64:3", "out float64:3", "out float64:2"),
    brief=True,
    ordered=True,
)
def evaluate(
    grams: np.ndarray,
    weights: np.ndarray,
    capacities: np.ndarray,
    ranks: np.ndarray,
    basis: np.ndarray,
    channels: int,
    angle_cost: float,
    prior: float,
    paths: np.ndarray,
    stiffness: np.ndarray,
    amplitudes: np.ndarray,
    without: np.ndarray,
    information: np.ndarray,
    scores: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, bool]:
    """The cost of `wsf`, and each vector's residual, effective weight and degrees of freedom.

    It also adds up each group's Fisher information and score, by source, path term and coordinate.
    Each of a source's parameters has a prior of that `stiffness`, which pulls all but its mean
    point to zero. The last result says whether every source is in every cell, and so whether
    `without` holds the `residuals_without`.
    """
    (cells, count, rows), size, terms = amplitudes.shape, grams.shape[1], basis.shape[1]
    data, states = size - rows, np.empty(count, np.int64)
    axes = (data - count) // max(count, 1)
    residuals, effective, freedoms = (
        np.empty((cells, rows)),
        np.empty((cells, rows)),
        np.empty(cells),
    )
    cost, complete = 0.0, True
    for group in range(len(scores)):
        for i in range(scores.shape[1]):
            own = stiffness[i % len(stiffness)]
            pull = own * paths[group, i] * (i % len(stiffness) >= axes)
            information[group, i, i], scores[group, i] = own, -pull
            cost += pull * paths[group, i] / 2
    for c in range(cells):
        matrix, group, levers = grams[c].copy(), c // len(basis), basis[c % len(basis)]
        for m in range(count):
            states[m] = 0
        members = _sweep(matrix, states, weights[c], capacities[c])
        complete &= members == count
        freedoms[c] = n = max(_freedom(channels, members, ranks[c], angle_cost), 0.5)
        for k in range(rows):
            residuals[c, k] = max(1 + matrix[data + k, data + k].real, 0.0)
            excess = max((prior + residuals[c, k] * weights[c, k]) / (prior + n), 1.0)
            cost += min(residuals[c, k] * weights[c, k], n) + (prior + n) * math.log(excess)
            effective[c, k] = weights[c, k] / excess
            for m in range(count):
                amplitudes[c, m, k] = amplitude = matrix[m, data + k] * states[m]
                explained = (amplitude.real**2 + amplitude.imag**2) / matrix[m, m].real
                without[c, m, k] = residuals[c, k] + explained
        for m in range(count):
            for a in range(axes):
                slope, score = count + m * axes + a, 0.0
                for k in range(rows):
                    product = amplitudes[c, m, k].conjugate() * matrix[slope, data + k]
                    score += 2 * effective[c, k] * product.real
                for i in range(terms):
                    scores[group, (m * terms + i) * axes + a] += levers[i] * score
            for other in range(count):
                power = 0j
                for k in range(rows):
                    shared = amplitudes[c, m, k].conjugate() * amplitudes[c, other, k]
                    power += effective[c, k] * shared
                for a in range(axes):
                    for b in range(axes):
                        bend = matrix[count + m * axes + a, count + other * axes + b] * power
                        for i in range(terms):
                            for j in range(terms):
                                at = (m * terms + i) * axes + a, (other * terms + j) * axes + b
                                entry = 2 * bend.real * levers[i] * levers[j]
                                information[group, at[0], at[1]] += entry
    return cost, residuals, effective, freedoms, complete


@compiled("float64:3", "float64", brief=True, ordered=True)
def inverses(matrices: np.ndarray, damping: float) -> np.ndarray:
    """(H + λ diag H)⁻¹ for each H, by Gauss-Jordan steps. It is positive, whatever the rounding."""
    results, size = matrices.copy(), matrices.shape[1]
    for group in range(len(results)):
        matrix = results[group]
        for k in range(size):
            own = abs(matrices[group, k, k])
            scale = 1 / max(matrix[k, k] + damping * own, 1e-13 * own)
            if scale * own > 1e12:  # Only rounding is left of this coordinate, so it stands alone.
                for j in range(size):
                    matrix[k, j] = matrix[j, k] = 0
            matrix[k, k] = 1
            for j in range(size):
                matrix[k, j] *= scale
            for i in range(size):
                if i != k:
                    factor, matrix[i, k] = matrix[i, k], 0.0
                    for j in range(size):
                        matrix[i, j] -= factor * matrix[k, j]
    return results


@compiled("float64:3", "float64:2", "float64:2", "float64:1", brief=True, ordered=True)
def limited_steps(
    inverse: np.ndarray, scores: np.ndarray, metric: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Each group's `inverse` curvature times its score, cut to the `most` in that `metric`."""
    (groups, size), steps, axes = scores.shape, np.zeros(scores.shape), len(metric)
    for group in range(groups):
        step, longest = steps[group], 0.0
        for k in range(size * size):
            step[k // size] += inverse[group, k // size, k % size] * scores[group, k % size]
        for first in range(0, size, axes):
            square = 0.0
            for k in range(axes * axes):
                square += (
                    step[first + k // axes] * metric[k // axes, k % axes] * step[first + k % axes]
                )
            longest = max(longest, square)
        for k in range(size):
            step[k] /= max(math.sqrt(longest) / most[group], 1.0)
    return steps
