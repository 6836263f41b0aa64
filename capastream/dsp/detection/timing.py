"""When in its window each source was on the air. Times are in windows from the window's centre."""

from typing import NamedTuple

import numpy as np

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
    times, total = subwindow_times(subspace), sum(subspace.counts)
    first, length = subspace.edges[0], subspace.edges[-1] - subspace.edges[0]
    edges = np.array([(edge - first) / length - 0.5 for edge in subspace.edges])
    # Noise adds about one unit of power to every sub-window; only the excess tells the time.
    levels = powers * [count and total / count for count in subspace.counts]
    peaks = levels.max(axis=1, keepdims=True)
    on = levels >= np.maximum(_ON_SHARE * peaks, np.minimum(_ON_NOISE, _WEAK_ON_SHARE * peaks))
    shares = powers * on
    shares /= shares.sum(axis=1, keepdims=True)
    epoch = shares @ times
    # A sub-window shows how much power it held but not when, which matters if the source switched.
    switched = np.where(on.all(axis=1), _STEADY, shares.max(axis=1))
    return Timing(
        shares,
        epoch,
        (edges[1:] - edges[:-1]).max() * _ANYWHERE * switched,
        np.sqrt(12 * np.maximum(shares @ times**2 - epoch**2, 0)),
        np.array([edges[on.argmax(axis=1)], edges[len(times) - on[:, ::-1].argmax(axis=1)]]).T,
    )
