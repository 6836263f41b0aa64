"""Monte Carlo trials of an estimator against the Cramér-Rao bound."""

import logging
import time
from dataclasses import dataclass, replace

import numpy as np

import capastream as cs
from capastream.arrays.directions import separation_deg, unit_vectors, wrap_deg

# Every run would warn that the paper's order aliases.
logging.getLogger("capastream").setLevel(logging.ERROR)

PAPER = cs.Aperture((1, 1), 0.1, 30)
ONE_TARGET = [(141.34, 66.88)]
TWO_TARGETS = [(-63.43, 7.64), (14.04, 4.16)]


def emitter(azimuth, elevation, azimuth_rate=0.0, elevation_rate=0.0, **more):
    rates = {"azimuth_rate_deg_s": azimuth_rate, "elevation_rate_deg_s": elevation_rate}
    return cs.Emitter(azimuth_deg=azimuth, elevation_deg=elevation, **rates, **more)


def fixed_scene(array, targets, noise_power=1e-3):
    return cs.Scene(array, [emitter(*target) for target in targets], noise_power=noise_power)


def nearest(found, target):
    """The detection or track closest to (azimuth, elevation) `target`, and its miss in degrees."""
    directions = unit_vectors([f.azimuth_deg for f in found], [f.elevation_deg for f in found])
    misses = separation_deg(directions, unit_vectors(*target))
    return found[misses.argmin()], float(misses.min())


def draws(scene, snapshots, trials):
    for seed in range(trials):
        yield cs.emulate(replace(scene, seed=seed), snapshots)


def bound(scene, snapshots, **options):
    """(sources, 2): the bound on each azimuth's and elevation's variance, in rad²."""
    found = cs.crlb(scene.array, scene.truth(0), snapshots, scene.noise_power, **options)
    return np.radians([[b.azimuth_std_deg, b.elevation_std_deg] for b in found]) ** 2


@dataclass
class Outcome:
    errors: np.ndarray
    """(trials, sources, 2), in radians."""
    deviations: np.ndarray
    seconds: float

    @property
    def mse(self):
        return np.mean(self.errors**2, axis=0)


def run_trials(scene, snapshots, trials, estimator=cs.estimate):
    """Call `estimator(samples, array, count)` on each seed's snapshots."""
    targets, rows, seconds = scene.truth(0), [], []
    for samples in draws(scene, snapshots, trials):
        began = time.perf_counter()
        found = estimator(samples, scene.array, len(targets))
        seconds.append(time.perf_counter() - began)
        best = [nearest(found, target)[0] for target in targets]
        rows.append(
            [(d.azimuth_deg, d.elevation_deg, d.azimuth_std_deg, d.elevation_std_deg) for d in best]
        )
    table = np.array(rows, float)
    return Outcome(
        np.radians(wrap_deg(table[..., :2] - targets)),
        np.radians(table[..., 2:]),
        np.median(seconds),
    )
