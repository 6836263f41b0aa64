"""Finds the samples that a converter clipped.

A sample is at a rail if its I or Q is at the datatype's full scale. Floats, and 12 bits stored in
16, have no such mark, so there a rail is learned. It is a highest or lowest level that

- holds far more values than the level next to it, as the tail of noise does not;
- meets many values of the other component, as the points of a constellation do not;
- is a flat side in the IQ plane, as the circle of a constant envelope is not.

Each decision rests on earlier samples alone, so none depends on the chunking.
"""

import math

import numpy as np

from capastream.dsp.common.jit import compiled

# A lone spike hides a rail only until the extremes are taken afresh.
_EXTREMES_LAST = 512
_CANDIDATE_LASTS = 8192
# Even uniform noise, whose last two levels are as full as each other, gets this far ahead with a
# chance under 1 %, and then flags nothing unless it gains as much again.
_PILE_RATIO, _PILE_LEAD = 4, 8
_CROSS_VALUES, _NOISE_STEPS = 10, 2.5
# A circle leaves its last level within one step.
_FLAT_STEPS = 3
# Hits count once there are this many in a fading memory of this many snapshots: 3 % of them.
# Peaks that touch a rail in 0.3 % of snapshots get there once in 10⁷ hits.
_DENSE_HITS, _MEMORY = 8.0, 256.0
_LEVEL, _NEXT_LEVEL, _AT_LEVEL, _AT_NEXT, _LAST_HIT, _FLAT, _CROSS_COUNT, _CROSS = range(8)
_FEWEST_NODES = 4


class ClipDetector:
    def __init__(self, nodes: int, full_scale: float | None = None) -> None:
        self._full_scale, self._seen = full_scale or math.inf, 0
        # Each I and Q has two sides. The lower is turned over, so that both have a maximum.
        self._extremes = np.empty((2, 2 * nodes), np.float32)
        self._gates = np.full((2, 2 * nodes), self._full_scale, np.float32)
        self._candidates = np.zeros((2, 2 * nodes, _CROSS + _CROSS_VALUES))
        self._densities = np.zeros((nodes, 2))

    def push(self, samples: np.ndarray) -> np.ndarray:
        """The (row, node) of each clipped sample, in order."""
        clipped = np.zeros(samples.shape, np.uint8)
        state = self._extremes, self._gates, self._candidates, self._densities
        found = _watch(samples.view(np.float32), self._seen, self._full_scale, *state, clipped)
        self._seen += len(samples)
        return np.argwhere(clipped) if found else np.empty((0, 2), np.int64)


def masked_with_clipping(masked: list[int], clipping: np.ndarray, nodes: int) -> list[int]:
    """Clipping spares a signal's phase, so such nodes stay in where few others would be left."""
    both = sorted({*masked, *np.flatnonzero(np.bincount(clipping)).tolist()})
    return both if 2 * len(both) < nodes and nodes - len(both) >= _FEWEST_NODES else masked


@compiled("out float64:1", "float64", "float64", "int64", "int64")
def _tally(candidate: np.ndarray, value: float, cross: float, now: int, repeated: int) -> None:
    """Count a value at a candidate's level, or at the next one. A repeat can start a candidate."""
    if value > candidate[_LEVEL] or now - candidate[_LAST_HIT] > _CANDIDATE_LASTS:
        candidate[_AT_LEVEL] = 0
    if not candidate[_AT_LEVEL]:
        candidate[:] = 0
        candidate[_LEVEL], candidate[_NEXT_LEVEL] = value, -np.inf
        if not repeated:
            return
    if value == candidate[_LEVEL]:
        candidate[_AT_LEVEL] += 1
        candidate[_LAST_HIT] = now
        known = np.int64(candidate[_CROSS_COUNT])
        fresh = known < _CROSS_VALUES
        # Values that only noise sets apart count as one.
        apart = min(_NOISE_STEPS * (value - candidate[_NEXT_LEVEL]), abs(value) / 8)
        for k in range(known * fresh):
            fresh &= abs(candidate[_CROSS + k] - cross) > apart
        if fresh:
            candidate[_CROSS + known] = cross
            candidate[_CROSS_COUNT] += 1
    elif value > candidate[_NEXT_LEVEL]:
        candidate[_NEXT_LEVEL], candidate[_AT_NEXT] = value, 1
    elif value == candidate[_NEXT_LEVEL]:
        candidate[_AT_NEXT] += 1


@compiled("out float64:1", "float64", "float64")
def _is_rail(candidate: np.ndarray, reach: float, cross_reach: float) -> bool:
    """A reach is half the range of this component, or of the other."""
    piled = candidate[_AT_LEVEL] >= _PILE_RATIO * candidate[_AT_NEXT] + _PILE_LEAD
    if piled and candidate[_CROSS_COUNT] == _CROSS_VALUES and not candidate[_FLAT]:
        least = most = candidate[_CROSS]
        for k in range(_CROSS, _CROSS + _CROSS_VALUES):
            least, most = min(least, candidate[k]), max(most, candidate[k])
        half_chord = (most - least) / 2
        step = candidate[_LEVEL] - candidate[_NEXT_LEVEL]
        radius = max(abs(candidate[_LEVEL]), max(reach, cross_reach))
        # A real signal along the other axis is flat too, but has no reach along this one.
        along = 4 * reach < max(cross_reach, half_chord)
        candidate[_FLAT] = half_chord**2 > 2 * _FLAT_STEPS * step * radius and not along
    return piled and candidate[_FLAT] > 0


@compiled(
    *("float32:2", "int64", "float32"),
    *("out float32:2", "out float32:2", "out float64:3", "out float64:2", "out uint8:2"),
)
def _watch(
    parts: np.ndarray,
    seen: int,
    full_scale: float,
    extremes: np.ndarray,
    gates: np.ndarray,
    candidates: np.ndarray,
    densities: np.ndarray,
    clipped: np.ndarray,
) -> int:
    """Only a value that repeats an extreme, or reaches its side's gate, gets a closer look."""
    found, width = 0, parts.shape[1]
    high, low, high_gate, low_gate = extremes[0], extremes[1], gates[0], gates[1]
    notable = np.zeros(width, np.int32)
    for t in range(len(parts)):
        now, any_notable = seen + t, np.int32(0)
        if now % _EXTREMES_LAST == 0:
            extremes[:] = -np.inf
        for i in range(width):
            up, down = parts[t, i], -parts[t, i]
            repeats = np.int32(up == high[i]) + 2 * np.int32(down == low[i])
            gated = np.int32(up >= high_gate[i]) + 2 * np.int32(down >= low_gate[i])
            notable[i] = np.int32(repeats + 4 * gated)
            any_notable = np.int32(any_notable | notable[i])
            # A conditional in place of fmax compiles to a masked store, which is 4 times slower.
            high[i], low[i] = np.fmax(high[i], up), np.fmax(low[i], down)
        for i in range(width if any_notable else 0):
            for side in range(2 if notable[i] else 0):
                value, repeated = -parts[t, i] if side else parts[t, i], notable[i] >> side & 1
                if not (notable[i] >> side & 5 and np.isfinite(value)):
                    continue
                if value < full_scale:
                    candidate = candidates[side, i]
                    _tally(candidate, value, parts[t, i ^ 1], now, repeated)
                    level, below = candidate[_LEVEL], candidate[_NEXT_LEVEL]
                    if candidate[_AT_NEXT] > candidate[_AT_LEVEL] + _PILE_LEAD:
                        # The tail of faint noise, which is not worth a look until it rises.
                        candidate[_AT_LEVEL] = candidate[_AT_NEXT] = 0
                        extremes[side, i] = max(extremes[side, i], level + (level - below) / 2)
                    gates[side, i] = below if candidate[_AT_LEVEL] else full_scale
                    reaches = (high[i] + low[i]) / 2, (high[i ^ 1] + low[i ^ 1]) / 2
                    if not (value == level and _is_rail(candidate, *reaches)):
                        continue
                node = i // 2
                density = densities[node, 0] * np.exp((densities[node, 1] - now) / _MEMORY) + 1
                densities[node, 0], densities[node, 1] = density, now
                if density >= _DENSE_HITS:
                    clipped[t, node], found = 1, found + 1
    return found
