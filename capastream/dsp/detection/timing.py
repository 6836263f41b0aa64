"""When in its window each source was on the air. Times are in windows from the window's centre."""

import math
from typing import NamedTuple

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.doa.cells import subwindow_times
from capastream.dsp.subspace.subspace import Subspace

# A source is on where it has 2 % of its peak power and twice the noise's, or if it is too weak for
# that, 30 % of its peak.
_ON_SHARE, _ON_NOISE, _WEAK_ON_SHARE = 0.02, 2.0, 0.3
# A moment anywhere in a sub-window has this deviation. A steady source's centre has 3 % of it.
_ANYWHERE, _STEADY = 0.3, 0.03


class Timing(NamedTuple):
    """Each field has a row for each source, and all but the first are those of `Measurement`."""

    shares: np.ndarray
    """(sources, sub-windows): of its power, where it is on."""
    epoch: np.ndarray
    epoch_std: np.ndarray
    duration: np.ndarray
    on_air: np.ndarray


def timing(subspace: Subspace, powers: np.ndarray) -> Timing:
    """`powers` are over the noise, (sources, sub-windows), and add up to the window's mean."""
    first, length = subspace.edges[0], subspace.edges[-1] - subspace.edges[0]
    edges = np.array([(edge - first) / length - 0.5 for edge in subspace.edges])
    total, shares, table = sum(subspace.counts), powers.copy(), np.empty((5, len(powers)))
    scales = np.array([count and total / count for count in subspace.counts], float)
    _fill(subwindow_times(subspace), edges, scales, shares, table)
    return Timing(shares, table[0], table[1], table[2], table[3:].T)


@compiled(
    *("float64:1", "float64:1", "float64:1", "out float64:2", "out float64:2"),
    brief=True,
    ordered=True,
)
def _fill(
    times: np.ndarray, edges: np.ndarray, scales: np.ndarray, powers: np.ndarray, table: np.ndarray
) -> None:
    """Turn `powers` into shares, and fill the `table` with the other fields of `Timing`.

    `scales` turn a power into its sub-window's own level.
    """
    for m in range(len(powers)):
        peak = longest = 0.0
        for s in range(len(times)):
            peak = max(peak, powers[m, s] * scales[s])
            longest = max(longest, edges[s + 1] - edges[s])
        # Noise adds about one unit of power to every sub-window; only the excess tells the time.
        least = max(_ON_SHARE * peak, min(_ON_NOISE, _WEAK_ON_SHARE * peak))
        total = first = second = most = 0.0
        steady, start, stop = True, edges[-1], edges[0]
        for s in range(len(times)):
            if powers[m, s] * scales[s] >= least:
                start, stop = min(start, edges[s]), edges[s + 1]
            else:
                powers[m, s], steady = 0.0, False
            total, most = total + powers[m, s], max(most, powers[m, s])
        for s in range(len(times)):
            powers[m, s] /= total
            first, second = first + powers[m, s] * times[s], second + powers[m, s] * times[s] ** 2
        table[0, m] = first
        # A sub-window shows how much power it held but not when, which matters if it switched.
        table[1, m] = longest * _ANYWHERE * (_STEADY if steady else most / total)
        table[2, m] = math.sqrt(12 * max(second - first**2, 0.0))
        table[3, m], table[4, m] = start, stop
