"""Block Lanczos steps, each of which reads the whole window. They give true eigenvectors."""

import math

import numpy as np

from capastream.dsp.subspace.matrix_free.rayleigh_ritz import Ritz, RitzSpace

MAX_STEPS = 40
MARGINAL = 1.1
"""In multiples of the threshold. Under this, eigenvectors converge slowly and are mostly noise."""
# Steps that lift a weak source out of the noise from its own beam.
_GUIDED_STEPS = 4


def converged(space: RitzSpace, ritz: Ritz, tolerance: float, searches: int = 0) -> Ritz:
    """Step until the signal is accurate, and at least `searches` times beneath it."""
    request = space.request
    for _ in range(MAX_STEPS):
        rank, size, chosen = ritz.floor.rank, len(ritz.values), _inaccurate(space, ritz, tolerance)
        if searches and not ritz.is_full:
            searches -= 1
            chosen += {min(ritz.count_over(MARGINAL), rank), rank} & set(range(size))
        short = request.rows(rank, space.window.nodes) + spare_count(space) - size
        if not chosen and short <= 0:
            break
        pending = [ritz.residuals[chosen], space.random_vectors(short + 1 if short > 0 else 0)]
        if not len(space.extend(np.concatenate(pending))):
            break
        ritz = space.pairs()
        if ritz.floor.rank > rank:
            searches = max(searches, 2)  # One source found may hide the next.
    return ritz


def spare_count(space: RitzSpace) -> int:
    """The pairs kept beyond those asked for, from which a new source grows."""
    return 1 + (space.request.least is None)


def step_from(space: RitzSpace, beams: np.ndarray, level: float) -> None:
    """Add the `beams`, and take steps from them unless each has less power than that `level`."""
    products, window = space.extend(beams), space.window
    parts = beams @ window.basis.conj().T
    powers = np.vecdot(parts, parts @ window.projections.sum(axis=0).T).real / window.snapshots
    if (powers > level * np.vecdot(beams, beams).real).any():
        for _ in range(_GUIDED_STEPS):
            products = space.extend(products)


def _inaccurate(space: RitzSpace, ritz: Ritz, tolerance: float) -> list[int]:
    """The pairs whose numerical error is over that share of their statistical error."""
    window, (noise, threshold), loose = space.window, ritz.background, []
    for pair, value in enumerate(ritz.estimates[: ritz.floor.rank]):
        if value <= MARGINAL * threshold:
            break
        error = math.sqrt(ritz.leaks[pair] * max(ritz.values[pair], 0))
        numerical = error / (value - threshold) * threshold / value
        statistical = math.sqrt(window.nodes * noise / (window.snapshots * value))
        rounding = window.rounding * math.sqrt(ritz.estimates[0] * value)
        if numerical > tolerance * min(statistical, 1) and error > rounding:
            loose.append(pair)
    return loose
