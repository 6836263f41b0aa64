"""Measures error against the bound, error bars and source counting, and prints Markdown tables."""

from dataclasses import replace
from functools import partial

import click
import numpy as np

import capastream as cs
from tools.common.monte_carlo import (
    ONE_TARGET,
    PAPER,
    TWO_TARGETS,
    bound,
    cluster_at,
    each_trial,
    emitter,
    fixed_scene,
    nearest,
    run_trials,
    scheduler_option,
)


def from_cosines(u, v):
    return np.degrees(np.arctan2(v, u)), np.degrees(np.arccos(np.hypot(u, v)))


def error_cases():
    """(name, scene, snapshots, source covariance)"""
    for noise in ("field", "receiver"):
        square = cs.Aperture((1, 1), 0.1, 30, noise)
        for snapshots in (200, 2000):
            yield f"One target, {noise} noise", fixed_scene(square, ONE_TARGET), snapshots, None
            yield f"Two targets, {noise} noise", fixed_scene(square, TWO_TARGETS), snapshots, None
        oblong = cs.Aperture((1, 0.5), 0.1, (36, 21), noise)
        yield f"Two targets, 1 × 0.5 m, {noise} noise", fixed_scene(oblong, TWO_TARGETS), 200, None
    first = from_cosines(0.4, 0.3)
    yield (
        "A fifth of a beamwidth apart",
        fixed_scene(PAPER, [first, from_cosines(0.42, 0.3)]),
        200,
        None,
    )
    echo = emitter(*from_cosines(0.55, 0.3), correlated_with=0)
    yield (
        "Coherent, 1.5 beamwidths apart",
        cs.Scene(PAPER, [emitter(*first), echo]),
        200,
        np.ones((2, 2)),
    )


def streamed(samples, array, sources="auto"):
    """The detections in the second half of `samples`, after ten hops from the first half."""
    window = len(samples) // 2
    messages = [cs.Snapshots(stream=cs.Stream.of(array), index=0, samples=samples)]
    blocks = (
        cs.KernelAccumulator(window, window // 10),
        cs.EigenRecovery(sources),
        cs.MusicScanner(),
    )
    return cs.Chain(*blocks).process(messages)[-1].detections


def print_errors(trials, cluster):
    print("| Scene | T | MSE / CRLB | Streamed | Plain MUSIC | 95 % intervals hold, and streamed |")
    print("|---|---|---|---|---|---|")
    music = partial(cs.estimate, method="music")
    for name, scene, snapshots, covariance in error_cases():
        least = bound(scene, snapshots, source_covariance=covariance)
        ours = run_trials(scene, snapshots, trials, cluster=cluster)
        later = run_trials(scene, 2 * snapshots, trials, streamed, cluster)
        plain = run_trials(scene, snapshots, trials // 3, music, cluster)
        means = [float(np.mean(each.mse / least)) for each in (ours, later, plain)]
        ratios = " | ".join(f"{ratio:.{2 * (ratio < 10)}f}" for ratio in means)
        held = (np.mean(abs(each.errors) < 1.96 * each.deviations) for each in (ours, later))
        shares = ", ".join(f"{100 * share:.1f} %" for share in held)
        print(f"| {name} | {snapshots} | {ratios} | {shares} |", flush=True)


def finds_all(estimator, truth, gains, samples):
    found = estimator(samples * gains, PAPER)
    return len(found) == len(truth) and all(nearest(found, each)[1] < 1.5 for each in truth)


def print_counts(trials, cluster):
    powers = np.geomspace(1, 1e-3, 8)
    eight = cs.Scene(
        PAPER, [emitter(45 * k - 170, 15 + 8 * k, power=p) for k, p in enumerate(powers)]
    )
    uneven = 10 ** (np.random.default_rng(0).uniform(-1.5, 1.5, PAPER.nodes) / 20)
    print("\n| Scene | Windows with every source and no other | Streamed |\n|---|---|---|")
    for name, scene, gains in [
        ("Noise alone", cs.Scene(PAPER), 1),
        ("Noise alone, uneven by ±1.5 dB", cs.Scene(PAPER), uneven),
        ("One source at σ² = 0.5", replace(fixed_scene(PAPER, ONE_TARGET), noise_power=0.5), 1),
        ("Eight sources over 30 dB", eight, 1),
    ]:
        right = [
            sum(
                each_trial(
                    partial(finds_all, way, scene.truth(0), gains), scene, length, trials, cluster
                )
            )
            for way, length in [(cs.estimate, 2000), (streamed, 4000)]
        ]
        print(f"| {name} | {right[0]} of {trials} | {right[1]} |", flush=True)


@click.command(help=__doc__)
@click.option("--trials", type=click.IntRange(min=3), default=300, show_default=True)
@scheduler_option
def main(trials, scheduler):
    with cluster_at(scheduler) as cluster:
        print_errors(trials, cluster)
        print_counts(trials, cluster)


if __name__ == "__main__":
    main()
