"""Estimates from many trials, with 95 % confidence limits."""

import math

import numpy as np
import scipy

_TAIL = 0.025
# The standard normal quantile that leaves that tail.
_Z = 1.959963984540054


def rmse_with_limits(errors: np.ndarray) -> tuple[float, float, float]:
    """The RMSE of (trials, sources) errors, and its limits. NaN marks an error that is absent.

    The MSE is taken as a scaled χ², with Satterthwaite's degrees of freedom: 2 over its relative
    variance. That is measured between trials, since one trial's errors can be correlated.
    """
    counts, sums = np.isfinite(errors).sum(axis=1), np.nansum(errors**2, axis=1)
    total, trials = int(counts.sum()), np.count_nonzero(counts)
    if not total:
        return math.nan, math.nan, math.nan
    mse = float(sums.sum() / total)
    if trials < 2:
        return math.sqrt(mse), math.nan, math.nan
    if mse == 0:
        return 0.0, 0.0, 0.0
    variance = np.sum((sums / mse - counts) ** 2) / total**2 * trials / (trials - 1)
    # Few trials often understate that, so it is never less than for Gaussian errors.
    scaled = np.nan_to_num(errors) / math.sqrt(mse)
    gaussian = 2 * np.sum((scaled.T @ scaled) ** 2) / total**2 / trials
    degrees = min(2 / max(variance, gaussian), total)
    quantiles = scipy.special.chdtri(degrees, [_TAIL, 1 - _TAIL])
    low, high = np.sqrt(mse * degrees / quantiles)
    return math.sqrt(mse), float(low), float(high)


def share_with_limits(outcomes: np.ndarray) -> tuple[float, float, float]:
    """The share of true `outcomes`, and Wilson's score interval."""
    trials, share = len(outcomes), float(np.mean(outcomes))
    centre = share + _Z**2 / (2 * trials)
    spread = _Z * math.sqrt(share * (1 - share) / trials + (_Z / (2 * trials)) ** 2)
    scale = 1 + _Z**2 / trials
    low = 0.0 if share == 0 else (centre - spread) / scale
    high = 1.0 if share == 1 else (centre + spread) / scale
    return share, low, high


def coverage(errors: np.ndarray, deviations: np.ndarray) -> float:
    """The share of stated 95 % intervals that hold the truth; NaN if none was stated."""
    stated = np.isfinite(errors) & (deviations > 0)
    if not stated.any():
        return math.nan
    return float(np.mean(abs(errors[stated]) < _Z * deviations[stated]))
