"""The paper's size of problem, and the textbook way to solve it."""

import time

import numpy as np
import scipy.linalg

import capastream as cs

WINDOW, HOP = 2000, 200
TARGETS = [(-63.43, 7.64), (14.04, 4.16)]
ARRAY_FILE = "wavelength = 0.1\n[aperture]\nsize = [1.0, 1.0]\norder = 30\n"


def paper_scene(snapshots, seed=0):
    sources = [cs.Emitter(azimuth_deg=az, elevation_deg=el) for az, el in TARGETS]
    aperture = cs.Aperture((1, 1), 0.1, 30)
    return cs.Scene(aperture, sources, duration=snapshots / 10_000, seed=seed)


def rms_error_deg(estimates, truth=TARGETS):
    """Over updates and targets: the angle from each target to the nearest (azimuth, elevation)."""
    from capastream.arrays.directions import separation_deg, unit_vectors

    targets = unit_vectors(*np.transpose(truth))[:, None]
    errors = [
        separation_deg(targets, unit_vectors(*np.transpose(e))).min(axis=1) for e in estimates
    ]
    return float(np.sqrt(np.mean(np.square(errors))))


class TextbookMusic:
    """BLAS covariance, LAPACK's top eigenvectors and a dense 2° scan with cached steering."""

    def __init__(self, array, sources):
        self.sources, self.whitening = sources, array.whitening.astype(np.float32)
        self.grid = np.meshgrid(np.arange(-180, 180, 2), np.arange(0, 91, 2), indexing="ij")
        steering = array.steering(*self.grid) * array.whitening
        self.steering = steering.reshape(-1, array.nodes).conj().astype(np.complex64)

    def __call__(self, window):
        from scipy.ndimage import maximum_filter

        whitened = window * self.whitening
        covariance = scipy.linalg.blas.cherk(1 / len(window), whitened.T)
        nodes = len(covariance)
        top = [nodes - self.sources, nodes - 1]
        _, signal = scipy.linalg.eigh(covariance, lower=False, subset_by_index=top)
        power = (abs(self.steering @ signal) ** 2).sum(axis=1).reshape(self.grid[0].shape)
        peaks = power * (power == maximum_filter(power, 3, mode=["wrap", "nearest"]))
        best = np.argsort(peaks, axis=None)[-self.sources :]
        return [(self.grid[0].flat[place], self.grid[1].flat[place]) for place in best]


def time_each(estimator, samples, updates, window=WINDOW, hop=HOP):
    """The median seconds per window, and the estimates."""
    seconds, estimates = [], []
    for start in range(0, updates * hop, hop):
        rows = np.array(samples[start : start + window])
        began = time.perf_counter()
        estimates.append(estimator(rows))
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), estimates
