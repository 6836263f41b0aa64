"""How far signals that are uncorrelated over a window correlate within its sub-windows."""

import math
from statistics import median

import numpy as np

from capastream.dsp.common.jit import compiled


def oversampling(covariances: np.ndarray, counts: np.ndarray) -> float:
    """How many snapshots make one independent one, as filtered noise needs several to.

    It shows in how far signals of noise alone correlate by chance within each sub-window.
    """
    freedom, signals = np.count_nonzero(counts) - 1, covariances.shape[1]
    if freedom < 4 or signals < 3:
        return 1.0
    scores = coherences(covariances, counts, signals, 1e-150).tolist()
    factor = median(scores) / freedom
    if factor < 1 + 5 / math.sqrt(freedom * len(scores)):  # Four deviations of a median.
        return 1.0
    # Filtered noise has a higher edge than as many independent snapshots would.
    return min(1.2 * factor, counts.sum() / (2 * signals))


def coherences(
    covariances: np.ndarray, weights: np.ndarray, count: int, least: float
) -> np.ndarray:
    """For each pair of the first `count`: a weighted sum of squared sub-window correlations.

    Powers under `least` are taken as that.
    """
    return _coherences(np.ascontiguousarray(covariances), weights, count, least)


@compiled("complex128:3", "float64:1", "int64", "float64", brief=True)
def _coherences(
    covariances: np.ndarray, weights: np.ndarray, count: int, least: float
) -> np.ndarray:
    sums = np.zeros(count * (count - 1) // 2)
    for part in range(len(weights)):
        matrix = covariances[part]
        for i in range(count):
            for j in range(i):
                own = max(matrix[i, i].real, least) * max(matrix[j, j].real, least)
                sums[i * (i - 1) // 2 + j] += weights[part] * abs(matrix[i, j]) ** 2 / own
    return sums
