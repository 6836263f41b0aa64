"""The compiled algebra of a fit: from inner products to a cost, a score and a step."""

import numpy as np

from capastream.dsp.common.jit import compiled

_RIDGE = 1e-10
_ROUNDING = 1e-15


@compiled("complex128:3", "int64", brief=True, ordered=True)
def project_out(gram: np.ndarray, count: int) -> np.ndarray:
    """Gauss-Jordan steps on the first `count` rows of each sub-window's [[P, Q], [Qᴴ, R]].

    They leave [[P⁻¹, P⁻¹Q], [·, R − QᴴP⁻¹Q]], whose last block holds every product of the other
    columns once the first `count` are projected out.
    """
    swept = gram.copy()
    for matrix in swept:
        for k in range(count):
            pivot, scale = matrix[k], 1 / (max(matrix[k, k].real, 0.0) + _RIDGE)
            pivot[k] = 1
            for j in range(len(pivot)):
                pivot[j] *= scale
            for i in range(len(matrix)):
                if i != k:
                    row, factor = matrix[i], matrix[i, k]
                    row[k] = 0
                    for j in range(len(row)):
                        row[j] -= factor * pivot[j]
    return swept


@compiled("complex128:3", "complex128:3", "int64", "int64", brief=True, ordered=True)
def cost_and_slopes(
    swept: np.ndarray, covariances: np.ndarray, count: int, dimensions: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The negative log-likelihood, and each sub-window's Fisher information and score."""
    (subwindows, pairs, _), slopes, data = (
        covariances.shape,
        count * dimensions,
        count * (1 + dimensions),
    )
    cost, information, scores = (
        0.0,
        np.empty((subwindows, slopes, slopes)),
        np.empty((subwindows, slopes)),
    )
    weighted = np.empty(pairs, np.complex128)
    for s in range(subwindows):
        matrix, covariance = swept[s], covariances[s]
        for i in range(pairs):
            for j in range(pairs):
                cost += (covariance[i, j].conjugate() * matrix[data + i, data + j]).real
        for m in range(count):
            for j in range(pairs):
                weighted[j] = 0
                for i in range(pairs):
                    weighted[j] += (matrix[m, data + i] * covariance[i, j]).conjugate()
            for other in range(count):
                power = 0j
                for j in range(pairs):
                    power += weighted[j] * matrix[other, data + j]
                for a in range(m * dimensions, (m + 1) * dimensions):
                    for b in range(other * dimensions, (other + 1) * dimensions):
                        information[s, a, b] = 2 * (matrix[count + a, count + b] * power).real
            for a in range(m * dimensions, (m + 1) * dimensions):
                scores[s, a] = 0
                for j in range(pairs):
                    scores[s, a] += 2 * (matrix[count + a, data + j] * weighted[j]).real
    return cost, information, scores


@compiled("float64:3", "float64:2", "float64:1", "float64:2", "float64:1", brief=True, ordered=True)
def window_equations(
    subwindow_information: np.ndarray,
    subwindow_scores: np.ndarray,
    times: np.ndarray,
    rates: np.ndarray,
    beamwidths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The information and score for all points, and for all rates if there are several `times`."""
    slopes, dimensions = rates.size, len(beamwidths)
    size = slopes * min(len(times), 2)
    information, score = np.zeros((size, size)), np.zeros(size)
    for s in range(len(times)):
        for a in range(size):
            own, lever = a % slopes, 1.0 if a < slopes else times[s]
            score[a] += lever * subwindow_scores[s, own]
            for b in range(slopes):
                information[a, b] += lever * subwindow_information[s, own, b]
            for b in range(size - slopes):
                information[a, slopes + b] += lever * times[s] * subwindow_information[s, own, b]
    # A weak prior keeps what the data cannot show, such as a brief source's rate, near zero.
    for a in range(size):
        stiffness = 1 / beamwidths[a % dimensions] ** 2
        information[a, a] += stiffness
        if a >= slopes:
            score[a] -= stiffness * rates[(a - slopes) // dimensions, a % dimensions]
    return information, score


@compiled("float64:2", "float64", brief=True, ordered=True)
def damped_inverse(information: np.ndarray, damping: float) -> np.ndarray:
    """By Gauss-Jordan steps, which need no pivoting where the matrix is positive definite."""
    size = len(information)
    inverse = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            inverse[a, b] = information[a, b]
        inverse[a, a] *= 1 + damping
    for k in range(size):
        scale, inverse[k, k] = 1 / max(inverse[k, k], _ROUNDING * information[k, k]), 1
        for b in range(size):
            inverse[k, b] *= scale
        for a in range(size):
            if a != k:
                factor, inverse[a, k] = inverse[a, k], 0
                for b in range(size):
                    inverse[a, b] -= factor * inverse[k, b]
    return inverse


@compiled("float64:2", "float64:1", "float64:2", brief=True, ordered=True)
def damped_step(
    inverse: np.ndarray, score: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """A Levenberg-Marquardt step, twice its expected gain, and each part's length in beamwidths."""
    size, dimensions = len(score), len(metric)
    step, gain = np.zeros(size), 0.0
    for a in range(size):
        for b in range(size):
            step[a] += inverse[a, b] * score[b]
        gain += step[a] * score[a]
    lengths = np.empty(size // dimensions)
    for part in range(len(lengths)):
        square = 0.0
        for a in range(dimensions):
            for b in range(dimensions):
                square += step[part * dimensions + a] * metric[a, b] * step[part * dimensions + b]
        lengths[part] = np.sqrt(max(square, 0.0))
    return step, gain, lengths
