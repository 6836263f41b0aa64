"""The eigenvalue test for many looks that share one noise level."""

import numpy as np

from capastream.dsp.noise.floor import DYNAMIC_RANGE, NoiseFloors, tracy_widom_threshold
from capastream.dsp.subspace.combined.looks import Looks
from capastream.dsp.subspace.eigensolver import Request

_STEPS = 5


def pooled_floors(looks: Looks, request: Request, values: np.ndarray | None = None) -> NoiseFloors:
    """The noise level is the mean of all looks' eigenvalues under their Tracy-Widom thresholds.

    That is iterated from below. Where no look is long enough to tell noise from signal, it is an
    upper limit. Any `values` take the place of the looks' own eigenvalues.
    """
    values = looks.eigenpairs[0] if values is None else values
    counts, dimensions = looks.counts, looks.dimensions
    sizes = list(zip(dimensions.tolist(), counts.tolist(), strict=True))
    false_alarm = request.false_alarm / len(counts)
    by_size = {size: tracy_widom_threshold(*size, false_alarm) for size in set(sizes)}
    factors = np.array([by_size[size] for size in sizes])
    least = values[np.arange(len(values)), np.minimum(dimensions, counts.astype(int)) - 1]
    noise, rounding = float(np.median(least)), DYNAMIC_RANGE * values[:, 0] + 1e-300
    for _ in range(_STEPS):
        thresholds = np.maximum(noise * factors, rounding)
        is_signal, before = values > thresholds[:, None], noise
        ranks = is_signal.sum(axis=1)
        # Each eigenpair removed takes one row and one column's worth of noise with it.
        if freedom := (counts - ranks) @ (dimensions - ranks):
            noise = float(counts @ (values * ~is_signal).sum(axis=1) / freedom)
        if noise == before:
            break
    ranks = np.minimum(ranks, np.minimum(dimensions - 1, request.cap))
    levels = np.full(len(counts), max(noise, rounding.max() / 100))
    return NoiseFloors(ranks, levels, thresholds, counts)
