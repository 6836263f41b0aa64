"""Each node's gain and phase, from one source in a known direction."""

import logging

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.covariance.window import Window
from capastream.dsp.doa.dc_removal import without_mean
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.errors import InputError

log = logging.getLogger(__name__)


def measure_gains(
    window: Window, array: Array, azimuth_deg: float, elevation_deg: float
) -> np.ndarray:
    """Complex gains of median size one; zero for a node that did not hear the source."""
    steering = array.model.response(azimuth_deg, elevation_deg)
    if abs(steering).min() < 0.1 * abs(steering).max():
        raise InputError("some node has that direction in its null; use a source that all hear")
    array = array.replace(noise_covariance=None)  # It describes the nodes once they are calibrated.
    subspace = Decomposition(array, DecompositionSettings(level_noise=False)).update(window)
    centred = without_mean(subspace)
    # What is constant is the DC offsets, unless the source itself is a carrier at 0 Hz.
    if centred.rank and centred.values[0] > 2 * centred.threshold:
        subspace = centred
    if not subspace.rank or subspace.values[0] < 2 * subspace.threshold:
        raise InputError("no source stands clear of the noise; use a stronger one")
    if subspace.rank > 1 and subspace.values[1] > max(
        0.1 * subspace.values[0], 2 * subspace.threshold
    ):
        raise InputError(
            "more than one strong source is on the air; silence the others, or select its channel"
        )
    gains = subspace.vectors[0] / (steering * array.whitening)
    gains /= np.median(abs(gains[subspace.response > 0]))
    gains[abs(gains) < 0.1] = 0
    error = np.sqrt(array.nodes * subspace.noise / (2 * subspace.snapshots * subspace.values[0]))
    log.info(
        "calibrated %d of %d nodes, to about %.2g°",
        np.count_nonzero(gains),
        len(gains),
        np.degrees(error),
    )
    return gains * np.exp(-1j * np.angle(gains[np.flatnonzero(gains)[0]]))
