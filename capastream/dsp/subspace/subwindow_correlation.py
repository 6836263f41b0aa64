"""How far signals that are uncorrelated over a window correlate within its sub-windows."""

import numpy as np

from capastream.dsp.common.jit import compiled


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
