"""How many eigenvalues stand above the noise."""

import math
from functools import lru_cache
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np

from capastream.dsp.common.significance import FALSE_ALARM, chance_limit

Criterion = Literal["edge", "mdl", "aic"]

# The shifted gamma law that has the complex Tracy-Widom law's mean, variance and skewness.
_SHAPE, _SCALE, _SHIFT = 79.66, 0.10104, -9.82
# Single-precision samples are rounded 150 dB down; this leaves room for how they were made.
DYNAMIC_RANGE = 1e-10
SMALL_ARRAY = 12
"""With fewer nodes, there are too few eigenvalues to take quartiles of."""
# Coupling and a sky of noise spread a few nodes' eigenvalues by up to 3 dB, as white noise would
# with 25 snapshots to a node.
_SMALL_SPREAD, _SMALL_SNAPSHOTS = 2, 25
# White noise has its quartiles this many times √(N/T) from its median.
_QUARTILE = 0.81


class NoiseFloor(NamedTuple):
    """The noise under a window's eigenvalues."""

    rank: int
    """How many eigenvalues are above it."""
    noise: float
    threshold: float
    snapshots: float
    """The number of independent snapshots that its spread corresponds to."""
    white: bool = True


@lru_cache(maxsize=1024)
def tracy_widom_edge(nodes: float, snapshots: float, chance: float = FALSE_ALARM) -> float:
    """The level, over σ², that white noise's largest eigenvalue passes with this `chance`."""
    return float(_edge(nodes, snapshots, chance))


def _edge(nodes: Any, snapshots: Any, chance: float) -> Any:
    deviation = _SCALE * chance_limit(_SHAPE, chance) + _SHIFT
    root_n, root_t = nodes**0.5, snapshots**0.5
    scale = (root_n + root_t) * (1 / root_n + 1 / root_t) ** (1 / 3)
    return ((root_n + root_t) ** 2 + deviation * scale) / snapshots


def ranks_above_edge(
    values: np.ndarray, traces: np.ndarray, nodes: int, snapshots: np.ndarray, chance: float
) -> np.ndarray:
    """The edge criterion of `estimate_noise_floor`, for a row of `values` from each of many."""
    values = values[:, : nodes - 1]
    taken = np.arange(values.shape[1])
    rests = np.maximum(traces[:, None] - np.cumsum(values, axis=1) + values, 0)
    left = snapshots[:, None] - taken
    passed = values > rests / (nodes - taken) * _edge(nodes - taken, np.maximum(left, 1), chance)
    return ((passed & (left > 2)) * (taken + 1)).max(axis=1)


def measured_noise_loss(nodes: int, snapshots: int, measured: float) -> float:
    """The loss of snapshots that raises the edge as much as whitening by a measured covariance.

    That makes the eigenvalues an F matrix's, whose edge Wachter's law gives.
    """
    window, sample = nodes / snapshots, nodes / measured
    root = (1 + math.sqrt(window + sample - window * sample)) / math.sqrt(1 - sample) - 1
    return root**2 / window


def estimate_noise_floor(
    values: np.ndarray,
    trace: float,
    nodes: int,
    snapshots: int,
    cap: int,
    criterion: Criterion = "edge",
    chance: float = FALSE_ALARM,
) -> NoiseFloor:
    """Judge the leading eigenvalues `values`, in falling order, of a matrix with this `trace`."""
    least = DYNAMIC_RANGE * float(values[0])
    if snapshots == 1 or tracy_widom_edge(nodes, snapshots) >= max(nodes, 2):
        # No eigenvalue could pass. What a fit leaves of the first must show the noise instead.
        return NoiseFloor(1, least, least, 1)
    leading = values[: min(cap, nodes - 1, snapshots - 1)].tolist()
    rests = [max(trace - taken, least / 100) for taken in accumulate(leading, initial=0.0)]

    def threshold(rank: int) -> float:
        # Each eigenpair removed takes one row and one column's worth of noise with it.
        edge = tracy_widom_edge(nodes - rank, snapshots - rank, chance)
        return max(rests[rank] / (nodes - rank) * edge, least)

    if criterion == "edge":
        # The last to pass counts, since sources not yet removed inflate the noise before it.
        rank = len(leading)
        while rank and not leading[rank - 1] > threshold(rank - 1):
            rank -= 1
    else:
        rank = _information_rank(values, np.array(rests), nodes, snapshots, criterion)
    noise = rests[rank] / (nodes - rank) * snapshots / (snapshots - rank)
    floor = NoiseFloor(rank, float(noise), float(threshold(rank)), snapshots)
    if criterion == "edge" and rank and len(values) == nodes <= snapshots:
        # On a few nodes, a handful of faint eigenvalues is more likely coupling than sources.
        faint = (
            nodes < SMALL_ARRAY
            and 2 * rank > nodes
            and values[rank - 1] < _SMALL_SPREAD * floor.noise
        )
        if faint or _is_coloured(values, snapshots):
            return _coloured_floor(values, snapshots, cap)
    return floor


def _information_rank(
    values: np.ndarray, rests: np.ndarray, nodes: int, snapshots: int, criterion: Criterion
) -> int:
    """Wax and Kailath's rule. The log-determinant is the same for every rank, so it drops out."""
    size, samples = sorted((nodes, snapshots))
    usable = min(len(rests) - 1, int(np.sum(values > DYNAMIC_RANGE * values[0])))
    ranks = np.arange(usable + 1)
    leading = np.concatenate([[0], np.cumsum(np.log(values[:usable]))])
    misfit = samples * (leading + (size - ranks) * np.log(rests[ranks] / (size - ranks)))
    price = np.log(samples) / 2 if criterion == "mdl" else 1.0
    return int(np.argmin(misfit + price * ranks * (2 * size - ranks)))


def _is_coloured(values: np.ndarray, snapshots: int) -> bool:
    """Whether even the smallest quarter of them spread more widely than white noise would."""
    tail = values[-max(2, len(values) // 4) :]
    if tail[0] < DYNAMIC_RANGE * values[0]:
        return False
    return bool(
        tail[0]
        > tail.sum() / len(tail) * tracy_widom_edge(len(tail), snapshots - len(values) + len(tail))
    )


def _coloured_floor(values: np.ndarray, snapshots: int, cap: int) -> NoiseFloor:
    """Real noise is coloured by coupling and diffuse emission: judge it by its own spread."""
    nodes = len(values)
    if nodes < SMALL_ARRAY:
        noise = max(float(values[-1]), DYNAMIC_RANGE * float(values[0]))
        effective = min(snapshots, _SMALL_SNAPSHOTS * nodes)
        threshold = _SMALL_SPREAD * noise
    else:
        lower, noise = np.quantile(values, [0.25, 0.5])
        effective = min(
            snapshots, nodes * (_QUARTILE * noise / max(noise - lower, 1e-9 * noise)) ** 2
        )
        threshold = noise * tracy_widom_edge(nodes, effective)
    rank = min(int(np.sum(values > threshold)), cap, nodes - 1)
    return NoiseFloor(rank, float(noise), float(threshold), float(effective), white=False)
