"""Measures eight chains in closed loop against all the nodes of the paper's aperture.

The front end and the tracker are two commands, joined over TCP in both directions, in real time.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from capastream.arrays.directions import separation_deg, unit_vectors
from capastream.io.scene_file import load_scene
from tools.common.ports import free_port

COMMAND = [sys.executable, "-m", "capastream"]
WINDOW, RATE = 2000, 10_000
# The loop closes after one window, whose random patterns have left the next.
SETTLING_WINDOWS = 5
MOVERS = """
[[source]]
azimuth_deg = 30
elevation_deg = 50
azimuth_rate_deg_s = 5

[[source]]
azimuth_deg = -100
elevation_deg = 35
azimuth_rate_deg_s = -4
elevation_rate_deg_s = 1
"""


def scene_text(seconds, seed, constraint, sources=MOVERS, rate=RATE):
    """With no `constraint`, there is a receiver at each node."""
    text = f"rate = {rate}\nduration = {seconds}\nseed = {seed}\n"
    text += "[array]\nwavelength = 0.1\naperture = { size = [1.0, 1.0], order = 30 }\n"
    if constraint is not None:
        text += '[array.combiner]\npatterns = "random"\nchains = 8\ndwell = 200\n'
        text += f'constraint = "{constraint}"\nseed = {seed}\n'
    return text + sources


def updates_of(scene_file, is_steered):
    samples, patterns = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    steering = ["--steer", patterns] if is_steered else []
    pacing = [] if is_steered else ["--free-running"]
    track = [*COMMAND, "track", samples, "--json", *steering]
    with subprocess.Popen(track, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as tracker:
        simulate = [*COMMAND, "simulate", scene_file, samples, *steering, *pacing]
        with subprocess.Popen(simulate, stderr=subprocess.DEVNULL):
            return [json.loads(line) for line in tracker.stdout]


def misses_deg(found, truth):
    """From each true direction to the nearest of `found`."""
    angles = np.reshape([(each["azimuth_deg"], each["elevation_deg"]) for each in found], (-1, 2))
    apart = separation_deg(unit_vectors(*np.transpose(truth))[:, None], unit_vectors(*angles.T))
    return apart.min(axis=1, initial=180)


def squared_errors(updates, scene):
    """(updates, 2): of the detections at the window's centre, and of the tracks at its end."""
    rows = []
    for update in updates:
        if update["start"] >= SETTLING_WINDOWS * WINDOW:
            centre = (update["start"] + update["stop"] - 1) / 2 / scene.rate
            detections = misses_deg(update["detections"], scene.truth(centre))
            tracks = misses_deg(update["tracks"], scene.truth(update["time"]))
            rows.append([np.mean(detections**2), np.mean(tracks**2)])
    return rows


def confirmed_ids(updates):
    return {t["id"] for update in updates for t in update["tracks"] if t["state"] == "confirmed"}


def measure(folder, seconds, seeds, constraint, is_steered):
    """The two mean squared errors in deg², and the most tracks that one run confirmed."""
    rows, most = [], 0
    for seed in seeds:
        (file := folder / "scene.toml").write_text(scene_text(seconds, seed, constraint))
        updates = updates_of(file, is_steered)
        rows += squared_errors(updates, load_scene(file))
        most = max(most, len(confirmed_ids(updates)))
    return np.mean(rows, axis=0), most


def windows_to_confirm(folder, seed, constraint, newcomers=6, rate=RATE):
    """For each of some sources that come on in turn beside the two; and the extra tracks."""
    random, sources, starts = np.random.default_rng(seed), MOVERS, []
    for number in range(newcomers):
        # Each has ended, and so has its track, before the next begins.
        start = (8000 + 26_000 * number + int(random.integers(200))) / rate
        angles = random.uniform(130, 190), random.uniform(15, 75)
        sources += f"[[source]]\nazimuth_deg = {angles[0]}\nelevation_deg = {angles[1]}\n"
        sources += f"active = [[{start}, {start + 6 * WINDOW / rate}]]\n"
        starts.append((start, angles))
    text = scene_text(starts[-1][0] + 6 * WINDOW / rate, seed, constraint, sources, rate)
    (file := folder / "scene.toml").write_text(text)
    updates, delays = updates_of(file, True), []
    for start, angles in starts:
        times = [
            update["time"] - start
            for update in updates
            if update["time"] > start
            and misses_deg([t for t in update["tracks"] if t["state"] == "confirmed"], [angles]) < 1
        ]
        delays.append(min(times, default=np.inf) * rate / WINDOW)
    return delays, len(confirmed_ids(updates)) - 2 - newcomers


@click.command(help=__doc__)
@click.option("--seconds", default=15.0, show_default=True, help="Of each run.")
@click.option("--runs", default=3, show_default=True)
@click.option("--seed", default=200, show_default=True, help="Of the first run.")
def main(seconds, runs, seed):
    seeds = range(seed, seed + runs)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        reference, _ = measure(folder, seconds, seeds, None, False)
        print("All nodes: {:.5f}° rms for detections, {:.5f}° for tracks".format(*reference**0.5))
        print("\n| Patterns | Detections' MSE over all nodes' | Tracks' | Tracks confirmed |")
        print("|---|---|---|---|")
        for constraint in ("free", "phase-only", "2-bit", "lorentzian", "random"):
            is_steered = constraint != "random"
            hardware = constraint if is_steered else "free"
            errors, most = measure(folder, seconds, seeds, hardware, is_steered)
            ratios = " | ".join(f"{ratio:.3g}" for ratio in errors / reference)
            print(f"| {constraint} | {ratios} | {most} |", flush=True)
        for constraint in ("free", "2-bit"):
            results = [windows_to_confirm(folder, each, constraint) for each in seeds]
            delays = np.concatenate([each[0] for each in results])
            print(
                f"\n{constraint}: {len(delays)} new sources were confirmed in a median of "
                f"{np.median(delays):.1f} windows, and at most {delays.max():.1f}, "
                f"with {sum(each[1] for each in results)} extra tracks"
            )


if __name__ == "__main__":
    main()
