"""Monte Carlo trials of an estimator against the Cramér-Rao bound."""

import logging
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module

import click
import numpy as np

import capastream as cs
from capastream.arrays.directions import separation_deg, unit_vectors, wrap_deg
from capastream.runtime.cluster import Cluster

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


def each_trial(judge, scene, snapshots, trials, cluster=None):
    """What `judge` makes of each seed's snapshots, worked out here or on the `cluster`."""

    def run(seeds):
        return [judge(cs.emulate(replace(scene, seed=seed), snapshots)) for seed in seeds]

    jobs = [range(first, min(first + 10, trials)) for first in range(0, trials, 10)]
    return [result for part in (cluster.map if cluster else map)(run, jobs) for result in part]


@contextmanager
def cluster_at(address):
    if address is None:
        yield None
        return
    try:
        with closing(Cluster(address)) as cluster:
            # Workers have capastream, but not these scripts.
            for module in map(sys.modules.get, (__name__, "tools.paper.algorithm1")):
                if module:
                    import_module("cloudpickle").register_pickle_by_value(module)
            yield cluster
    except (cs.InputError, ConnectionError) as error:
        raise click.ClickException(str(error)) from None


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster."
)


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


def run_trials(scene, snapshots, trials, estimator=cs.estimate, cluster=None):
    """Call `estimator(samples, array, count)` on each seed's snapshots."""
    targets = scene.truth(0)

    def judge(samples):
        began = time.perf_counter()
        found = estimator(samples, scene.array, len(targets))
        seconds = time.perf_counter() - began
        best = [nearest(found, target)[0] for target in targets]
        return seconds, [
            (d.azimuth_deg, d.elevation_deg, d.azimuth_std_deg, d.elevation_std_deg) for d in best
        ]

    seconds, rows = zip(*each_trial(judge, scene, snapshots, trials, cluster), strict=True)
    table = np.array(rows, float)
    return Outcome(
        np.radians(wrap_deg(table[..., :2] - targets)),
        np.radians(table[..., 2:]),
        np.median(seconds),
    )
