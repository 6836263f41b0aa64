"""The compiled algebra of a fit: from inner products to a cost, a score and a step."""

import numpy as np

from capastream.dsp.common.jit import kernel

_RIDGE = 1e-10


@kernel("complex128:3", "int64", brief=True)
def project_out(gram: np.ndarray, count: int) -> np.ndarray:
    """Gauss-Jordan steps on the first `count` rows of each slice's [[P, Q], [Qᴴ, R]].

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


@kernel("complex128:3", "complex128:3", "int64", "int64", brief=True)
def cost_and_slopes(
    swept: np.ndarray, covariances: np.ndarray, count: int, rank: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The negative log-likelihood, and each slice's Fisher information and score for the points."""
    (slices, pairs, _), slopes, data = covariances.shape, count * rank, count * (1 + rank)
    cost, information, scores = 0.0, np.empty((slices, slopes, slopes)), np.empty((slices, slopes))
    weighted = np.empty(pairs, np.complex128)
    for s in range(slices):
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
                for a in range(m * rank, (m + 1) * rank):
                    for b in range(other * rank, (other + 1) * rank):
                        information[s, a, b] = 2 * (matrix[count + a, count + b] * power).real
            for a in range(m * rank, (m + 1) * rank):
                scores[s, a] = 0
                for j in range(pairs):
                    scores[s, a] += 2 * (matrix[count + a, data + j] * weighted[j]).real
    return cost, information, scores


@kernel("float64:3", "float64:2", "float64:1", "float64:2", "float64:1", brief=True)
def window_equations(
    slice_information: np.ndarray,
    slice_scores: np.ndarray,
    times: np.ndarray,
    rates: np.ndarray,
    beamwidths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The information and score for all points, and for all rates if there are several `times`."""
    slopes, rank = rates.size, len(beamwidths)
    size = slopes * min(len(times), 2)
    information, score = np.zeros((size, size)), np.zeros(size)
    for s in range(len(times)):
        for a in range(size):
            own, lever = a % slopes, 1.0 if a < slopes else times[s]
            score[a] += lever * slice_scores[s, own]
            for b in range(slopes):
                information[a, b] += lever * slice_information[s, own, b]
            for b in range(size - slopes):
                information[a, slopes + b] += lever * times[s] * slice_information[s, own, b]
    # A weak prior keeps what the data cannot show, such as a brief source's rate, near zero.
    for a in range(size):
        stiffness = 1 / beamwidths[a % rank] ** 2
        information[a, a] += stiffness
        if a >= slopes:
            score[a] -= stiffness * rates[(a - slopes) // rank, a % rank]
    return information, score


@kernel("float64:2", "float64", brief=True)
def damped_inverse(information: np.ndarray, damping: float) -> np.ndarray:
    damped = information.copy()
    for a in range(len(damped)):
        damped[a, a] *= 1 + damping
    return np.linalg.inv(damped)


@kernel("float64:2", "float64:1", "float64", "float64:2", brief=True)
def damped_step(
    information: np.ndarray, score: np.ndarray, damping: float, metric: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """A Levenberg-Marquardt step, twice its expected gain, and each part's length in beams."""
    size, rank = len(score), len(metric)
    inverse, step, gain = damped_inverse(information, damping), np.zeros(size), 0.0
    for a in range(size):
        for b in range(size):
            step[a] += inverse[a, b] * score[b]
        gain += step[a] * score[a]
    lengths = np.empty(size // rank)
    for part in range(len(lengths)):
        square = 0.0
        for a in range(rank):
            for b in range(rank):
                square += step[part * rank + a] * metric[a, b] * step[part * rank + b]
        lengths[part] = np.sqrt(max(square, 0.0))
    return step, gain, lengths
