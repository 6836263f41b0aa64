"""Each node's gain and phase, from one source in a known direction; and their noise, from none."""

import logging

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.calibration import MeasuredNoise
from capastream.arrays.noise import PackedMatrix, checked_covariance
from capastream.dsp.covariance.window import Window
from capastream.dsp.detection.estimator import DirectionEstimator
from capastream.dsp.doa.leakage import without_mean
from capastream.dsp.manifold.manifold import Manifold, Scans
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.dsp.subspace.subspace import Subspace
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
    response = subspace.noise_estimate.response
    centred, _ = without_mean(subspace, Manifold(Scans(array), response))
    # What is constant is the DC offsets, unless the source itself is a carrier at 0 Hz.
    subspace = centred if len(_clear_eigenvalues(centred)) else subspace
    if not len(values := _clear_eigenvalues(subspace)):
        raise InputError("no source stands clear of the noise; use a stronger one")
    if len(values) > 1 and values[1] > 0.1 * values[0]:
        raise InputError(
            "more than one strong source is on the air; silence the others, or select its channel"
        )
    gains = subspace.vectors[0, 0] / (steering * array.whitening)
    gains /= np.median(abs(gains[response > 0]))
    gains[abs(gains) < 0.1] = 0
    error = np.sqrt(array.nodes * subspace.noise[0] / (2 * subspace.snapshots[0] * values[0]))
    log.info(
        "calibrated %d of %d nodes, to about %.2g°",
        np.count_nonzero(gains),
        len(gains),
        np.degrees(error),
    )
    return gains * np.exp(-1j * np.angle(gains[np.flatnonzero(gains)[0]]))


def _clear_eigenvalues(subspace: Subspace) -> np.ndarray:
    values = subspace.values[:1, : subspace.ranks.sum()].ravel()
    return values[values > 2 * subspace.thresholds.sum()]


def measure_noise(
    window: Window, covariance: np.ndarray, array: Array, sure: bool
) -> MeasuredNoise:
    """From the `covariance` of a `window`. Unless the user is `sure`, it must show no source."""
    array = array.replace(noise_covariance=None, noise_snapshots=None)
    subspace = Decomposition(array).update(window)
    if not len(subspace.noise):
        raise InputError("the input holds no good snapshots to measure the noise from")
    if found := DirectionEstimator(array).detect(subspace).detections:
        heard = f"something is on the air, {found[0].snr_db:.0f} dB over the noise"
        if not sure:
            raise InputError(
                f"{heard}; give its direction with `source=`, or `noise=` to count it as noise"
            )
        log.warning("%s, and is counted as noise", heard)
    if window.form != "covariance":
        mean = window.snapshots.sum(axis=0, dtype=complex) / sum(window.counts)
    else:
        mean = np.zeros(array.nodes) if window.sums is None else window.sums / sum(window.counts)
    covariance = covariance - np.outer(mean, mean.conj())  # DC offsets come and go.
    # A node that is left out must not make the matrix singular.
    dead = np.flatnonzero(subspace.noise_estimate.response == 0)
    typical = np.median(covariance.diagonal().real)
    covariance[dead] = covariance[:, dead] = 0
    covariance[dead, dead] = typical
    array.replace(noise_snapshots=float(subspace.snapshots[0]))  # It refuses too few.
    checked_covariance(covariance, array.nodes)
    log.info("measured the noise from %.0f independent snapshots", float(subspace.snapshots[0]))
    return MeasuredNoise(PackedMatrix.of(covariance), float(subspace.snapshots[0]))
