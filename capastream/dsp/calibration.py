"""Each node's gain and phase, from one source in a known direction; and their noise, from none."""

import logging

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.calibration import MeasuredNoise, without_noise
from capastream.arrays.noise import NoiseSpectrum, PackedMatrix, checked_covariance
from capastream.dsp.channelizer.channelizer import Channelizer
from capastream.dsp.channelizer.coverage import BandPlan
from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.covariance.window import Window
from capastream.dsp.detection.estimator import DirectionEstimator
from capastream.dsp.doa.leakage import without_mean
from capastream.dsp.manifold.manifold import Manifold, Scans
from capastream.dsp.subspace.bin_iteration import BinIteration
from capastream.dsp.subspace.bin_solver import BinSolver
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError

log = logging.getLogger(__name__)

# Every message carries a noise spectrum.
_MOST_SPECTRUM_VALUES = 1 << 18


def measure_gains(
    window: Window, array: Array, azimuth_deg: float, elevation_deg: float
) -> np.ndarray:
    """Complex gains of median size one; zero for a node that did not hear the source."""
    steering = array.model.response(azimuth_deg, elevation_deg)
    if abs(steering).min() < 0.1 * abs(steering).max():
        raise InputError("some node has that direction in its null; use a source that all hear")
    array = without_noise(array)  # It describes the nodes once they are calibrated.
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
    array = without_noise(array)
    subspace = _without_sources(Decomposition(array).update(window), array, sure)
    if window.form != "covariance":
        mean = window.snapshots.sum(axis=0, dtype=complex) / sum(window.counts)
    else:
        mean = np.zeros(array.nodes) if window.sums is None else window.sums / sum(window.counts)
    # DC offsets come and go.
    (covariance,) = _with_dead_filled((covariance - np.outer(mean, mean.conj()))[None], subspace)
    snapshots = float(subspace.snapshots[0])
    array.replace(noise_snapshots=snapshots)  # It refuses too few.
    checked_covariance(covariance, array.nodes)
    log.info("measured the noise from %.0f independent snapshots", snapshots)
    return MeasuredNoise(PackedMatrix.of(covariance), snapshots)


def measure_noise_spectrum(
    samples: np.ndarray, masked: list[int], plan: BandPlan, sure: bool
) -> NoiseSpectrum:
    """The same in each bin of the `plan`'s band."""
    array, channelizer = (
        without_noise(plan.array),
        Channelizer(plan, len(samples), len(samples), True),
    )
    (frames,) = channelizer.frames.push(samples, 0)
    window = channelizer.window(replace(frames, masked=masked), FALSE_ALARM)
    if len(window.offsets) * array.nodes**2 > _MOST_SPECTRUM_VALUES:
        raise InputError(
            f"{array.nodes} nodes in {len(window.offsets)} bins are too many to measure the noise "
            "of; narrow the band, or leave the noise to be learned"
        )
    subspace = _without_sources(Decomposition(array).update(window), array, sure)
    solver, band = BinSolver(window, array, BinIteration()), window.band
    if (snapshots := float(solver.snapshots[0])) < 2 * array.nodes:
        raise InputError(
            f"the noise of {array.nodes} nodes must be measured from {2 * array.nodes} independent "
            f"snapshots in each bin or more, and not {snapshots:.0f}; record for longer"
        )
    covariances = _with_dead_filled(solver.covariances(np.arange(array.nodes)), subspace)
    log.info("measured the noise in %d bins, from %.0f snapshots each", len(covariances), snapshots)
    packed = tuple(map(PackedMatrix.of, covariances))
    spectrum = NoiseSpectrum(float(band.frequencies[0]), band.spacing, packed, snapshots)
    spectrum.check(array.nodes)
    return spectrum


def _without_sources(subspace: Subspace, array: Array, sure: bool) -> Subspace:
    """Unless the user is `sure`, the `subspace` must show none."""
    if not len(subspace.noise):
        raise InputError("the input holds no good snapshots to measure the noise from")
    if found := DirectionEstimator(array).detect(subspace).detections:
        heard = f"something is on the air, {found[0].snr_db:.0f} dB over the noise"
        if not sure:
            raise InputError(
                f"{heard}; give its direction with `source=`, or `noise=` to count it as noise"
            )
        log.warning("%s, and is counted as noise", heard)
    return subspace


def _with_dead_filled(covariances: np.ndarray, subspace: Subspace) -> np.ndarray:
    """A node that is left out must not make a matrix singular."""
    dead = np.flatnonzero(subspace.noise_estimate.response == 0)
    typical = np.median(covariances.diagonal(0, 1, 2).real, axis=1, keepdims=True)
    covariances = covariances.copy()
    covariances[:, dead] = covariances[:, :, dead] = 0
    covariances[:, dead, dead] = typical
    return covariances
