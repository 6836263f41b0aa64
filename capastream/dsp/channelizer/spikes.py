"""Repairs lone wild samples, which a filter bank would spread over every bin of several frames.

A wave has passed through the anti-aliasing filter, so it rings on both sides. A spike is a sample
whose interpolation error e = x[t] − (x[t−1] + x[t+1])/2 is far over that of its neighbours, on most
nodes at once, and leaves no such error beside it once it is interpolated over.
"""

import numpy as np

from capastream.dsp.common.jit import compiled

_NEIGHBOURS, _TILE = 9, 256
# At worst, for real white noise that is equal on all nodes, 6 samples in a million pass.
_RATIO = 50.0
# The first and last sample to replace, from the largest error: one spike, or two that are close.
_SPANS = np.array([[0, 0], [0, 1], [-1, 0], [0, 2], [-2, 0], [-1, 1]])


@compiled("float32:2", "int64", "int64")
def _errors_beside(parts: np.ndarray, before: int, after: int) -> float:
    """The greater of those at two samples, if all between them were interpolated."""
    left = right = 0.0
    for n in range(parts.shape[1]):
        slope = (parts[after, n] - parts[before, n]) / (after - before)
        left += (parts[before, n] - parts[before - 1, n] - slope) ** 2 / 4
        right += (parts[after + 1, n] - parts[after, n] - slope) ** 2 / 4
    return max(left, right)


@compiled("out float32:2")
def repair_spikes(parts: np.ndarray) -> int:
    """Interpolate over those in (snapshots, I and Q of each node). Return the last one, or −1."""
    (count, width), last = parts.shape, -1
    flat, squares = parts.ravel(), np.zeros(_TILE * width, np.float32)
    errors, ones = np.zeros(count + _TILE, np.float32), np.ones(width, np.float32)
    for first in range(1, count - 1, _TILE):
        tile = flat[(first - 1) * width : (first + _TILE + 1) * width]
        middle, later = tile[width:], tile[2 * width :]
        for n in range(len(later)):
            squares[n] = (middle[n] - np.float32(0.5) * (tile[n] + later[n])) ** 2
        np.dot(squares.reshape(_TILE, width), ones, errors[first : first + _TILE])
    errors[max(count - 1, 0) :] = 0
    for t in range(4, count - 4):
        # A quick form of the count below, at which most samples stop.
        if not errors[t] > _RATIO * min(errors[t - 4], errors[t + 4]):
            continue
        if errors[t] <= errors[t + 1] or errors[t] < errors[t - 1]:
            continue
        loud = quiet = 0
        for other in range(max(1, t - _NEIGHBOURS), min(count - 1, t + _NEIGHBOURS + 1)):
            loud += _RATIO * errors[other] >= errors[t]
            quiet += 0 < _RATIO * errors[other] < errors[t]
        if loud > 6 or quiet < 4:  # That leaves room for a second spike.
            continue
        nodes = 0
        for n in range(0, width, 2):
            own = 0.0
            for k in range(n, n + 2):
                own += (parts[t, k] - 0.5 * (parts[t - 1, k] + parts[t + 1, k])) ** 2
            nodes += _RATIO * own * width > 2 * errors[t]
        if 4 * nodes <= width:
            continue
        least, before, after = errors[t] / _RATIO, 0, 0
        for span in _SPANS:
            beside = _errors_beside(parts, t + span[0] - 1, t + span[1] + 1)
            if beside < least:  # A longer span must do far better.
                least, before, after = beside / 4, t + span[0] - 1, t + span[1] + 1
        if after:
            for n in range(width):
                slope = (parts[after, n] - parts[before, n]) / (after - before)
                for wild in range(before + 1, after):
                    parts[wild, n] = parts[before, n] + slope * (wild - before)
            errors[before : after + 1], last = 0, after - 1
    return last
