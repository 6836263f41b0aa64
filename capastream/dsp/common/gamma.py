"""The gamma law's upper quantile. SciPy's is the same, but takes a quarter of a second to load."""

import math
from statistics import NormalDist

_EPSILON = 1e-15
_MAX_STEPS = 60


def upper_quantile(shape: float, chance: float) -> float:
    """What a gamma variate of unit scale exceeds with this `chance`, by Newton's steps in logs."""
    if not (shape > 0 and 0 < chance < 1):
        return math.nan if not shape > 0 else 0.0 if chance >= 1 else math.inf
    # Wilson and Hilferty: the variate's cube root is nearly normal.
    root = 1 - 1 / (9 * shape) - NormalDist().inv_cdf(chance) / (3 * math.sqrt(shape))
    level = max(shape * root**3, math.exp((math.log1p(-chance) + math.lgamma(shape + 1)) / shape))
    for _ in range(_MAX_STEPS if level else 0):
        log_slope = shape * math.log(level) - level - math.lgamma(shape)
        log_tail = _log_tail(shape, level, log_slope)
        step = (log_tail - math.log(chance)) * math.exp(log_tail - log_slope)
        level *= math.exp(min(step, 1.0))
        if abs(step) < 1e-8:
            break
    return level


def _log_tail(shape: float, level: float, log_slope: float) -> float:
    """By the power series under the mean, and by Legendre's continued fraction over it."""
    if level < shape + 1:
        total = term = 1 / shape
        while term > _EPSILON * total:
            shape += 1
            term *= level / shape
            total += term
        return math.log1p(-total * math.exp(log_slope))
    denominator = level + 1 - shape
    total = term = ratio = 1 / denominator
    depth = 0
    while abs(term) > _EPSILON * total:
        depth, denominator = depth + 1, denominator + 2
        ratio = 1 / (denominator + depth * (shape - depth) * ratio)
        term *= denominator * ratio - 1
        total += term
    return log_slope + math.log(total)
