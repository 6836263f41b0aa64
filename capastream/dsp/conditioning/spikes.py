"""Repairs lone wild samples, which a filter bank would spread over every bin of several frames.

A wave has passed through the anti-aliasing filter, so it lasts for more than one sample. A spike
is a sample whose interpolation error e = x[t] − (x[t−1] + x[t+1])/2 is far over that of its
neighbours, on most nodes at once.
"""

import numpy as np

from capastream.dsp.common.jit import compiled

_NEIGHBOURS, _TILE = 9, 256
# Gaussian data passes once in a million samples if it is real and of rank one, and else less often.
_RATIO = 50.0


@compiled("out float32:2")
def repair_spikes(parts: np.ndarray) -> int:
    """Interpolate over those in (snapshots, I and Q of each node). Return the last one, or −1."""
    (count, width), last = parts.shape, -1
    flat, squares = parts.ravel(), np.zeros(_TILE * width, np.float32)
    errors, ones = np.zeros(count + _TILE, np.float32), np.ones(width, np.float32)
    for first in range(1, count - 1, _TILE):
        tile = flat[(first - 1) * width : (first + _TILE + 1) * width]
        middle, after = tile[width:], tile[2 * width :]
        for n in range(len(after)):
            squares[n] = (middle[n] - np.float32(0.5) * (tile[n] + after[n])) ** 2
        np.dot(squares.reshape(_TILE, width), ones, errors[first : first + _TILE])
    errors[max(count - 1, 0) :] = 0
    for t in range(1, count - 1):
        # A spike gives a quarter of its error to each sample beside it.
        if not errors[t] > 3 * max(errors[t - 1], errors[t + 1]):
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
        if 4 * nodes > width:
            last = t
            for n in range(width):
                parts[t, n] = 0.5 * (parts[t - 1, n] + parts[t + 1, n])
    return last
