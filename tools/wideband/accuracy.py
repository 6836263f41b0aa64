"""Mean squared error over the wideband bound, as a Markdown table."""

import logging

import click
import numpy as np
from threadpoolctl import threadpool_limits

import capastream as cs
from tools.wideband.scenes import SCENES


def errors_of(scene, found):
    """(sources, 2): each true direction's nearest of `found`, less the truth, in degrees."""
    misses = np.reshape(found, (-1, 1, 2)) - scene.directions
    misses[..., 0] = (misses[..., 0] + 180) % 360 - 180
    nearest = np.linalg.norm(misses, axis=-1).argmin(axis=0)
    return misses[nearest, np.arange(len(scene.directions))], nearest


def measure(scene, trials, seed):
    """MSE over the bound, the share of 95 % intervals that hold, and of counts that are right."""
    random, errors, held, counted = np.random.default_rng(seed), [], [], 0
    for _ in range(trials):
        found = cs.estimate(scene.draw(random), scene.array, band=scene.band, rate=scene.rate)
        counted += len(found) == len(scene.directions)
        misses, nearest = errors_of(scene, [(d.azimuth_deg, d.elevation_deg) for d in found])
        deviations = np.array([(d.azimuth_std_deg, d.elevation_std_deg) for d in found])[nearest]
        errors.append(misses)
        held.append(abs(misses) < 1.96 * deviations)
    return np.mean((errors / scene.bounds()) ** 2), np.mean(held), counted / trials


@click.command(help=__doc__)
@click.option("--trials", default=200)
@click.option("--seed", default=1000, help="Those under 1000 were used in tuning.")
def main(trials, seed):
    logging.getLogger("capastream").setLevel(logging.ERROR)
    print("| Scene | MSE / bound | 95 % intervals hold | Count is right |\n|---|---|---|---|")
    with threadpool_limits(1):
        for scene in SCENES:
            ratio, held, counted = measure(scene, trials, seed)
            print(f"| {scene.name} | {ratio:.2f} | {100 * held:.1f} % | {100 * counted:.1f} % |")


if __name__ == "__main__":
    main()
