"""How many eigenvalues stand above the noise."""

import math
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

Criterion = Literal["edge", "mdl", "aic"]

# Noise alone exceeds this point of the complex Tracy-Widom law in about 1 window of 1000.
_TRACY_WIDOM = 1.3
# Single-precision samples say nothing reliable 60 dB below the strongest eigenvalue.
DYNAMIC_RANGE = 1e-6
SMALL_ARRAY = 12


class NoiseFloor(NamedTuple):
    """The noise under a window's eigenvalues."""

    rank: int
    """How many eigenvalues are above it."""
    noise: float
    threshold: float
    snapshots: float
    """The number of independent snapshots that its spread corresponds to."""
    white: bool = True


def tracy_widom_edge(nodes: float, snapshots: float) -> float:
    """The level, over σ², that white noise's largest eigenvalue stays under."""
    root_n, root_t = math.sqrt(nodes), math.sqrt(snapshots)
    scale = (root_n + root_t) * math.cbrt(1 / root_n + 1 / root_t)
    return ((root_n + root_t) ** 2 + _TRACY_WIDOM * scale) / snapshots


def estimate_noise_floor(
    values: np.ndarray,
    trace: float,
    nodes: int,
    snapshots: int,
    cap: int,
    criterion: Criterion = "edge",
) -> NoiseFloor:
    """Judge the leading eigenvalues `values`, in falling order, of a matrix with this `trace`."""
    leading = values[: min(cap, nodes - 1, snapshots - 1)].tolist()
    rests = [max(trace - taken, 1e-8 * trace) for taken in accumulate(leading, initial=0.0)]
    least = DYNAMIC_RANGE * float(values[0])

    def threshold(rank: int) -> float:
        # Each eigenpair removed takes one row and one column's worth of noise with it.
        return max(
            rests[rank] / (nodes - rank) * tracy_widom_edge(nodes - rank, snapshots - rank), least
        )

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
        faint = nodes < SMALL_ARRAY and 2 * rank > nodes and values[rank - 1] < 2 * floor.noise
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
    """Whether even the smallest eigenvalues spread more widely than white noise would."""
    tail = values[-max(2, len(values) // 4) :]
    if tail[0] < DYNAMIC_RANGE * values[0]:
        return False
    return bool(
        tail[0] > tail.mean() * tracy_widom_edge(len(tail), snapshots - len(values) + len(tail))
    )


def _coloured_floor(values: np.ndarray, snapshots: int, cap: int) -> NoiseFloor:
    """Real noise is coloured by coupling and diffuse emission: judge it by its own spread."""
    nodes = len(values)
    if nodes < SMALL_ARRAY:
        noise = max(float(values[-1]), DYNAMIC_RANGE * float(values[0]))
        effective = min(snapshots, 25.0 * nodes)
        threshold = 2 * noise
    else:
        lower, noise = np.quantile(values, [0.25, 0.5])
        # White noise has its quartiles 0.81 √(N/T) from its median.
        effective = min(snapshots, nodes * (0.81 * noise / max(noise - lower, 1e-9 * noise)) ** 2)
        threshold = noise * tracy_widom_edge(nodes, effective)
    rank = min(int(np.sum(values > threshold)), cap, nodes - 1)
    return NoiseFloor(rank, float(noise), float(threshold), float(effective), white=False)
