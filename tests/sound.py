"""Sound at an array of microphones, made without the product."""

import numpy as np

import capastream as cs
from tests.formula import direction

RATE, SPEED, BAND = 16_000, 343, (500, 3000)


def microphones(positions):
    return cs.DiscreteArray(positions, None, speed=SPEED)


def hum(random, count, low=200, high=4000):
    """Gaussian, of power 1."""
    frequencies = np.fft.rfftfreq(count, 1 / RATE)
    inside = (low < frequencies) & (frequencies < high)
    sound = np.fft.irfft(np.fft.rfft(random.standard_normal(count)) * inside, count)
    return sound / sound.std()


def delayed(sound, seconds):
    turns = np.outer(np.fft.rfftfreq(len(sound), 1 / RATE), seconds)
    return np.fft.irfft(np.fft.rfft(sound)[:, None] * np.exp(-2j * np.pi * turns), len(sound), 0)


def arriving(sound, array, azimuth, elevation=20, speed=SPEED, later=0.0):
    return delayed(sound, later - array.positions @ direction(azimuth, elevation) / speed)


def heard(random, field, hiss=0.05):
    """By microphones whose gains differ by 0.3 dB."""
    gains = 10 ** (random.normal(0, 0.3, field.shape[1]) / 20)
    return (field * gains + hiss * random.standard_normal(field.shape)).astype(np.float32)


def listen(samples, array, window=3200, hop=800, band=BAND, **settings):
    message = cs.Snapshots(stream=cs.Stream.of(array, RATE), index=0, samples=samples)
    return cs.BandFinder(window, hop, band=band, **settings).process([message])


def confirmed_paths(updates):
    """The azimuths of each confirmed track, while it is heard."""
    paths = {}
    for update in updates:
        for track in update.tracks:
            if track.state == "confirmed":
                paths.setdefault(track.id, []).append(track.azimuth_deg)
    return [np.array(path) for path in paths.values()]
