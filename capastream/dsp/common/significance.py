"""Every threshold on a likelihood ratio, from the chance that noise alone may pass it."""

import math
from functools import lru_cache

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.gamma import upper_quantile

FALSE_ALARM = 1e-3
DOUBT = 0.005
"""How often a right model may be taken for a wrong one, where that raises no false source."""
MAD_TO_DEVIATION = 1.4826


@lru_cache(maxsize=1024)
def chance_limit(freedom: float, chance: float) -> float:
    """What the energy in `freedom` complex dimensions of unit noise exceeds with this `chance`."""
    return upper_quantile(float(freedom), float(chance))


def chance_limits(freedoms: np.ndarray, chance: float) -> np.ndarray:
    """The same for each of many."""
    limits = [chance_limit(freedom, chance) for freedom in freedoms.ravel().tolist()]
    return np.reshape(limits, freedoms.shape)


def is_marginal(gain: float, limit: float, chance: float) -> bool:
    """Whether a gain that passed its `limit` would fail at the square of that `chance`."""
    return bool(gain < limit - math.log(chance))


@lru_cache(maxsize=256)
def search_limit(sky: Sky, freedom: float, chance: float) -> float:
    """The same for the highest of a whole sky of beams.

    By Rice's formula, a field crosses the level τ as often as if each beamwidth held √τ
    independent looks.
    """
    spans = sorted((2 / sky.beamwidths).tolist())[-2:]
    if sky.fixed_elevation:
        spans = [math.pi * spans[-1]]
    limit = chance_limit(freedom, chance)
    for _ in range(3):
        looks = math.prod(1 + span * math.sqrt(limit) for span in spans)
        limit = chance_limit(freedom, chance / looks)
    return limit
