"""What a real receiver gives: modulated signals in whole counts, made without the product."""

import json

import numpy as np

from tests.support import RING_MODEL


def noise(random, *shape):
    """Of deviation 1 in each of I and Q."""
    return random.standard_normal((*shape, 2)) @ [1, 1j]


def waveform(kind, random, count, cycles=None):
    """Of peak size 1, at `cycles` per snapshot from the centre."""
    cycles = random.uniform(-0.4, 0.4) if cycles is None else cycles
    carrier = np.exp(2j * np.pi * cycles * np.arange(count))
    if kind == "fm":
        voice = np.convolve(random.normal(0, 0.004, count), np.ones(40), "same")
        return carrier * np.exp(1j * np.cumsum(voice))
    if kind.endswith("psk"):
        order = {"b": 2, "q": 4}[kind[0]]
        symbols = np.exp(2j * np.pi * (random.integers(order, size=count) + 0.5) / order)
        return carrier * np.repeat(symbols, 8)[:count]
    if kind == "noise":
        band = np.convolve(noise(random, count), np.hanning(6), "same")
        return band / abs(band).max()
    return carrier


def on_the_ring(signal, azimuth, elevation=0):
    return signal[:, None] * RING_MODEL.steering([(azimuth, elevation)])[0]


def counts(field, bits=8):
    """(snapshots, channels, 2) signed integers, clipped at the converter's rails."""
    parts = np.stack([field.real, field.imag], axis=-1)
    return np.rint(parts).clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1).astype(f"<i{-(-bits // 8)}")


def floats(words, bits=8):
    return (words @ [1, 1j] / 2 ** (bits - 1)).astype(np.complex64)


def write_sigmf(stem, data, datatype="cf32_le", captures=({},), **fields):
    """`fields` are global ones, with "__" for the colon of another namespace than core."""
    info = {"core:datatype": datatype, "core:version": "1.2.0", "core:num_channels": data.shape[1]}
    for key, value in fields.items():
        info[key.replace("__", ":") if "__" in key else f"core:{key}"] = value
    stem.parent.mkdir(exist_ok=True)
    stem.with_suffix(".sigmf-data").write_bytes(data.tobytes())
    entries = [{"core:sample_start": 0} | capture for capture in captures]
    meta = stem.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": info, "captures": entries, "annotations": []}))
    return meta


def off(first, second):
    return abs((first - second + 180) % 360 - 180)
