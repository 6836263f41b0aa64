"""Which nodes a `dead_channel` flag is about. The estimator says only that there are some."""

import numpy as np

from capastream.dsp.covariance.window import Window
from capastream.dsp.doa.deaf_nodes import DEAF_POWER
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.subspace.noise_equalisation import _DEAD_POWER
from capastream.dsp.subspace.subspace import Subspace
from capastream.dsp.wideband.bins import Bins


def _unmasked(dead: np.ndarray, masked: list[int]) -> list[int]:
    """The indices where `dead` is true, but for nodes that were left out for another reason."""
    return sorted({*np.flatnonzero(dead).tolist()} - {*masked})


def quiet_nodes(window: Window, subspace: Subspace) -> list[int]:
    """Those that eigen-recovery left out for their low power."""
    if subspace.noise:
        return _unmasked(subspace.response == 0, window.masked)
    # Too few were left for a solution, so the median node may be dead as well.
    if window.form == "covariance":
        power = np.einsum("sii->i", window.matrix).real
    else:
        power = np.sum(abs(window.snapshots) ** 2, axis=0, dtype=float)
    return _unmasked(power <= _DEAD_POWER * power.max(), window.masked) if power.any() else []


def disconnected_nodes(subspace: Subspace) -> list[int]:
    """Those with noise but no signal. The `subspace` must have had its DC offsets removed."""
    weights = SpikedModel(subspace).fit_weights[: subspace.rank]
    deaf = _lack_signal(subspace.vectors[: subspace.rank], weights, subspace.response)
    return np.flatnonzero(deaf).tolist()


def disconnected_in_signals(bins: Bins) -> list[int]:
    """The same for a band's signals of one bin, which the narrowband estimator takes."""
    deaf = np.zeros(len(bins.response), bool)
    for row in np.flatnonzero(np.bincount(bins.signals)[bins.signals] == 1):
        rank = bins.ranks[row]
        deaf |= _lack_signal(bins.vectors[row, :rank], bins.weights[row, :rank], bins.response)
    return np.flatnonzero(deaf).tolist()


def _lack_signal(vectors: np.ndarray, weights: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Whether each node has far less of the signal subspace than a plane wave would give it."""
    expected = weights.sum() * response**2 / (response @ response)
    return np.asarray(weights @ abs(vectors) ** 2 < DEAF_POWER * expected)
