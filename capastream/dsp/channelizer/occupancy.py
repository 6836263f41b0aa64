"""An energy detector, which nominates the sub-bands that are then searched for directions."""

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.noise.floor import COUPLED_SPREAD

_SEGMENTS = 32
# A segment's floor is read where a fifth of its bins are lower.
_QUIET_SHARE = 0.2
_PROBED_NODES = 16
# A signal ends 20 dB under its peak, or at a valley beyond which the power is 6 dB up again.
_DEPTH, _PROMINENCE = 0.01, 4


def quiet_bins(power: np.ndarray) -> np.ndarray:
    """One for each segment of the band."""
    length = max(1, len(power) // _SEGMENTS)
    segments = power[: len(power) // length * length].reshape(-1, length)
    order = np.argsort(segments, axis=1)[:, int(_QUIET_SHARE * length)]
    return order + length * np.arange(len(segments))


def noise_floor(power: np.ndarray, quiet: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Under each bin, from the whitened (bins, frames, nodes) of the `quiet` ones.

    Even the quietest bin may hold a wide signal. That raises a few of its eigenvalues, and the rest
    show the noise.
    """
    probed = frames[..., :: -(-frames.shape[2] // _PROBED_NODES)]
    values = np.linalg.eigvalsh(probed.conj().swapaxes(1, 2) @ probed).astype(float)
    noise = values <= COUPLED_SPREAD * abs(values[:, (values.shape[1] - 1) // 2, None])
    means = (values * noise).sum(axis=1) / noise.sum(axis=1)
    levels = power[quiet] * means / np.maximum(values.mean(axis=1), 1e-300)
    return np.interp(np.arange(len(power)), quiet, levels)


def occupied_subbands(
    power: np.ndarray, floor: np.ndarray, looks: float, false_alarm: float
) -> list[tuple[int, int]]:
    """The first bin of each and the one after its last, the strongest first.

    Noise in one bin is the mean of so many independent `looks`.
    """
    looks = max(1, round(looks))
    # The floor was read low in the noise's scatter.
    floor = floor * looks / critical_value(looks, 1 - _QUIET_SHARE)
    seeds = np.flatnonzero(power > floor * critical_value(looks, false_alarm / len(power)) / looks)
    scatter = critical_value(looks, SIGNIFICANCE) / looks
    found = _grown(power, power > floor * scatter, seeds[np.argsort(-power[seeds])], scatter)
    return [(first, stop) for first, stop in found.tolist()]


@compiled("float64:1", "boolean:1", "int64", "int64", "float64", brief=True)
def _last_bin(power: np.ndarray, free: np.ndarray, peak: int, step: int, scatter: float) -> int:
    """The last bin on one side that belongs to the `peak`."""
    place = valley = peak
    while 0 <= place + step < len(power) and free[place + step]:
        level = power[place + step]
        if level < _DEPTH * power[peak]:
            break
        if level > _PROMINENCE * scatter * power[valley]:
            return valley
        place += step
        valley = place if level < power[valley] else valley
    return place


@compiled("float64:1", "out boolean:1", "int64:1", "float64", brief=True)
def _grown(power: np.ndarray, free: np.ndarray, seeds: np.ndarray, scatter: float) -> np.ndarray:
    """A sub-band round each of the `seeds` in turn, of bins that are still `free`."""
    subbands, count = np.empty((len(seeds), 2), np.int64), 0
    for peak in seeds:
        if not free[peak]:
            continue
        # A bin that is under its neighbour is on the flank of a stronger signal.
        if max(power[max(peak - 1, 0)], power[min(peak + 1, len(power) - 1)]) > power[peak]:
            free[peak] = False
            continue
        first = _last_bin(power, free, peak, -1, scatter)
        stop = _last_bin(power, free, peak, 1, scatter) + 1
        free[first:stop] = False
        subbands[count, 0], subbands[count, 1], count = first, stop, count + 1
    return subbands[:count]
