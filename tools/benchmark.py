"""Times `capastream track` end to end beside textbook NumPy MUSIC, at the paper's size."""

import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import psutil
from workload import ARRAY_FILE, HOP, WINDOW, TextbookMusic, paper_scene, rms_error_deg, time_each

import capastream as cs
from capastream.blocks.npy_sink import NpySink


def time_track(folder, *options, browser=None):
    """Seconds per update after the first, the estimates, and the peak unmapped memory in MB."""
    command = [sys.executable, "-m", "capastream", "track", "scene.npy", "--array", "array.toml"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    lines, peak, polled = [], 0, 0
    with subprocess.Popen([*command, "--json", *options], cwd=folder, **pipes) as child:
        process = psutil.Process(child.pid)
        for line in child.stdout:
            lines.append((time.perf_counter(), line))
            if browser and lines[-1][0] > polled + 0.25:
                polled = lines[-1][0]
                threading.Thread(target=browser, daemon=True).start()
            if len(lines) % 50 == 1:
                memory = process.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
    if child.returncode:
        raise click.ClickException(f"capastream track ended with status {child.returncode}")
    found = [json.loads(line)["detections"] for _, line in lines]
    estimates = [[(d["azimuth_deg"], d["elevation_deg"]) for d in each] for each in found]
    return (lines[-1][0] - lines[0][0]) / (len(lines) - 1), estimates, peak / 1e6


def dashboard_cost(folder, rounds=5):
    """The share of throughput lost with a page open, from runs that take turns."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def browser():
        with suppress(OSError):
            opener.open(f"http://127.0.0.1:{port}/state").read()

    plain, watched = [], []
    for _ in range(rounds):
        plain.append(time_track(folder, "--sources", "2")[0])
        watched.append(
            time_track(folder, "--sources", "2", "--dashboard", str(port), browser=browser)[0]
        )
    return 1 - np.median(plain) / np.median(watched)


@click.command(help=__doc__)
@click.option("--updates", default=1000, show_default=True)
def main(updates):
    scene = paper_scene(WINDOW + (updates - 1) * HOP)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "array.toml").write_text(ARRAY_FILE)
        cs.Flowgraph().connect(cs.FrontEnd(scene), NpySink(folder / "scene.npy")).run()
        samples = np.load(folder / "scene.npy", mmap_mode="r")
        textbook, estimates = time_each(TextbookMusic(scene.array, 2), samples, min(20, updates))
        row = "{:<28}{:>11}{:>9}{:>15}{:>11}".format
        print(row("", "ms/update", "speed", "rms error/deg", "memory/MB"))
        print(
            row(
                "textbook NumPy",
                f"{textbook * 1e3:.1f}",
                "1",
                f"{rms_error_deg(estimates):.3f}",
                "",
            )
        )
        for sources in ("2", "auto"):
            seconds, estimates, memory = time_track(folder, "--sources", sources)
            figures = (
                f"{seconds * 1e3:.2f}",
                f"{textbook / seconds:.1f}",
                f"{rms_error_deg(estimates):.3f}",
            )
            print(row(f"track --sources {sources}", *figures, f"{memory:.0f}"))
        print(f"\nThe dashboard costs {dashboard_cost(folder):.1%} of throughput.")


if __name__ == "__main__":
    main()
