"""Fixes from emulated bearings against the bearings-only bound, as a Markdown table."""

import logging

import click
import numpy as np
from scipy.optimize import linear_sum_assignment

import capastream as cs
from tools.location.scenes import Network, at, car_updates, miss, ring_updates, scattered

HOLDS_95 = 2.448
NETWORKS = {
    "Errors as stated": {},
    "A tenth of the bearings wild": {"wild": 0.1},
    "Headings off by 1°": {"heading_error": 1.0},
    "Headings off by 3°, where 2° is assumed": {"heading_error": 3.0},
}
# Stations, transmitters on one channel, and the deviation of the headings' errors.
CROWDS = [(3, 16, 0), (5, 16, 0), (3, 4, 1.5), (3, 8, 1.5), (5, 8, 1.5), (5, 16, 1.5)]


def network_trial(seed, heading_error=0.0, wild=0.0, every=1.0):
    """The last fixes' count, and each one's squared error, bound and deviations; and any ghosts."""
    random = np.random.default_rng(seed)
    network = Network.drawn(random)
    lines = cs.Locator(every=every).process(network.updates(random, 30, heading_error, wild))
    rows, bounds = [], network.bounds(30, heading_error)
    for fix in lines[-1].fixes:
        (metres, deviations), n = min((miss(fix, each), n) for n, each in enumerate(network.truths))
        rows.append((metres**2, bounds[n], deviations))
    ghost = any(
        min(miss(fix, each)[1] for each in network.truths) > 5
        for line in lines
        for fix in line.fixes
    )
    return len(rows) == 2, rows, ghost


def networks(seeds, **faults):
    """The share with two fixes, MSE over the bound, rms metres, the share held, and of ghosts."""
    counts, rows, ghosts = zip(*(network_trial(seed, **faults) for seed in seeds), strict=True)
    squares, bounds, deviations = np.concatenate([row for row in rows if row]).T
    held = np.mean(deviations < HOLDS_95)
    return (
        np.mean(counts),
        np.mean(squares / bounds),
        np.sqrt(squares.mean()),
        held,
        np.mean(ghosts),
    )


def cars(seeds, **faults):
    counts, misses, ghosts = [], [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        truth = at(
            random.choice([-1, 1]) * random.uniform(300, 900) + 500, random.uniform(200, 1200)
        )
        lines = cs.Locator().process(car_updates(random, truth, **faults))
        counts.append(len(lines[-1].fixes) == 1)
        misses += [miss(fix, truth) for fix in lines[-1].fixes]
        ghosts.append(any(miss(fix, truth)[1] > 5 for line in lines for fix in line.fixes))
    metres, deviations = np.transpose(misses)
    held = np.mean(deviations < HOLDS_95)
    return np.mean(counts), np.nan, np.sqrt(np.mean(metres**2)), held, np.mean(ghosts)


def crowd_trial(seed, stations, transmitters, heading=0.0, seconds=10):
    """How many of the last fixes lie within 3σ of a transmitter of their own, and how many not."""
    truths = scattered(random := np.random.default_rng(seed), transmitters)
    updates = ring_updates(random, stations, truths, seconds, heading=heading)
    fixes = cs.Locator().process(updates)[-1].fixes
    near = np.reshape([miss(f, each)[1] < 3 for f in fixes for each in truths], (-1, transmitters))
    placed = int(near[linear_sum_assignment(near, maximize=True)].sum())
    return placed, len(fixes) - placed


@click.command(help=__doc__)
@click.option("--trials", default=100)
@click.option("--seed", default=3000, help="Lower ones were used in tuning.")
def main(trials, seed):
    logging.getLogger("capastream").setLevel(logging.ERROR)
    seeds = range(seed, seed + trials)
    print("| Scene | Count is right | MSE / bound | rms (m) | 95 % ellipses hold | Ever 5σ off |")
    print("|---" * 6 + "|")
    runs = {name: (networks, faults) for name, faults in NETWORKS.items()}
    runs |= {"A car": (cars, {}), "A car, a tenth wild": (cars, {"wild": 0.1})}
    for name, (run, faults) in runs.items():
        right, ratio, metres, held, ghosts = run(seeds, **faults)
        cells = f"{right:.1%} | {ratio:.2f} | {metres:.1f} | {held:.1%} | {ghosts:.1%}"
        print(f"| {name} | {cells.replace('nan', '').replace('%', ' %')} |", flush=True)
    print("\n| Stations | Transmitters | Heading error | Placed | Wrong fixes |")
    print("|---" * 5 + "|")
    for stations, count, heading in CROWDS:
        results = [crowd_trial(each, stations, count, heading) for each in seeds[: trials // 5]]
        placed, wrong = np.sum(results, axis=0)
        cells = f"{100 * placed / (count * len(results)):.0f} % | {wrong} of {placed + wrong}"
        print(f"| {stations} | {count} | {heading:g}° | {cells} |", flush=True)


if __name__ == "__main__":
    main()
