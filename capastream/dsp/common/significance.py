"""Thresholds on log-likelihood ratios, each from a stated probability."""

import math
from functools import lru_cache

from capastream.arrays.sky import Sky
from capastream.dsp.common.gamma import upper_quantile

FALSE_ALARM = 1e-3
SIGNIFICANCE = 0.005
"""The level of every goodness-of-fit test: the probability that it rejects a correct model."""


@lru_cache(maxsize=4096)
def critical_value(freedom: float, probability: float) -> float:
    """What the energy of unit noise in `freedom` complex dimensions exceeds with a `probability`.

    This is the upper quantile of the gamma distribution, or half that of χ² with 2 × `freedom`
    degrees of freedom.
    """
    return upper_quantile(float(freedom), float(probability))


@lru_cache(maxsize=4096)
def search_threshold(sky: Sky, freedom: float, probability: float) -> float:
    """The critical value for the maximum of that energy over all directions.

    By Rice's formula, a random field crosses the level τ as often as if each beamwidth held √τ
    independent samples. Davies, "Hypothesis testing when a nuisance parameter is present only
    under the alternative" (1987).
    """
    spans = sorted((2 / sky.beamwidths).tolist())[-2:]
    if sky.fixed_elevation:
        spans = [math.pi * spans[-1]]
    threshold = critical_value(freedom, probability)
    for _ in range(3):
        samples = math.prod(1 + span * math.sqrt(threshold) for span in spans)
        threshold = critical_value(freedom, probability / samples)
    return threshold
