"""How fast `track` is on a busy radio band and on a wideband aperture, as a Markdown table."""

import tempfile
from pathlib import Path

import click
import numpy as np

import capastream as cs
from tools.speed.time_cli import time_track
from tools.wideband.scenes import LIGHT

RATE = 2.4e6
RING_FILE = "frequency = 433.92e6\n[circular]\ncount = 5\nradius = 0.25\n"


def radios(random, count=16):
    """FM and PSK from 10 to 35 dB over the noise in their own 25 kHz, from all round."""
    offsets = np.linspace(-1.1e6, 1.1e6, count) + random.uniform(-30e3, 30e3, count)
    return [
        cs.Emitter(
            azimuth_deg=random.uniform(-180, 180),
            elevation_deg=0,
            offset_hz=offset,
            bandwidth_hz=25e3,
            modulation=("fm", "psk")[number % 2],
            power=25e3 / RATE * 10 ** random.uniform(1, 3.5),
        )
        for number, offset in enumerate(offsets)
    ]


def eight_bits(samples, counts=2.8):
    """With noise of power 1 at so many `counts` rms."""
    return np.rint(samples.view(np.float32) * counts + 127.4).clip(0, 255).astype(np.uint8)
