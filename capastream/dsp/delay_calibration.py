"""Each node's delay, from one wide source or several narrow ones in known directions."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft

from capastream.arrays.array import Array
from capastream.dsp.channelizer.coverage import Pair
from capastream.dsp.common.significance import FALSE_ALARM, critical_value

log = logging.getLogger(__name__)

# A delay matters if it turns the phase by this much, rms, over the frequencies that were heard.
_MATTERS_RADIANS = 0.005
# Gains are taken to hold this share of the rate beyond those frequencies.
_REACH = 1 / 20
_BLOCKS, _NEWTON_STEPS = 4096, 6
# Several narrow sources give a comb of peaks, which the grid shows to within this share.
_RIVAL, _MOST_RIVALS = 0.85, 24
_SMOOTH_BINS = 256


class Beacon(NamedTuple):
    azimuth_deg: float
    elevation_deg: float
    offsets: Pair
    """The lowest and highest at which it is the only source."""


class Aligned(NamedTuple):
    samples: np.ndarray
    """The beacons as if they were one, in the first one's direction and at the `array`'s frequency,
    with any delays taken out."""
    array: Array
    delays: tuple[float, ...]
    """In seconds; none unless they are evident."""
    valid_hz: Pair


def align(
    samples: np.ndarray, array: Array, rate: float, centre: float, beacons: Sequence[Beacon]
) -> Aligned:
    """`centre` is the frequency that a constant stands for."""
    spectra = np.fft.fftshift(fft(samples - samples.mean(axis=0), axis=0), axes=0)
    cycles, kept = np.fft.fftshift(np.fft.fftfreq(len(samples))), np.zeros(len(samples), bool)
    for azimuth, elevation, (low, high) in beacons:
        inside = (low <= cycles * rate) & (cycles * rate <= high) & ~kept
        towards = array.model.leads(azimuth, elevation)
        turns = np.outer(centre + cycles[inside] * rate, towards / array.speed)
        spectra[inside] *= np.exp(-2j * np.pi * turns)
        if array.pattern is not None:
            spectra[inside] /= array.pattern.at(np.array(azimuth), np.array(elevation))
        kept |= inside
    spectra[~kept] = 0
    powers = abs(spectra).astype(float) ** 2
    levels = powers.sum(axis=0)
    reference = int(np.argmax(levels >= np.median(levels)))
    found = [_delay(each * spectra[:, reference].conj(), cycles) for each in spectra.T]
    delays, deviations, spreads = np.transpose(found)
    limit = math.sqrt(2 * critical_value(0.5, FALSE_ALARM / array.nodes))
    heard = (levels > 0.01 * np.median(levels)) & (deviations * spreads < 1 / limit**2)
    delays[~heard] = 0
    if ((abs(delays) > limit * deviations) & (abs(delays) * spreads > _MATTERS_RADIANS)).any():
        spectra *= np.exp(2j * np.pi * np.outer(cycles, delays))
        log.info("the channels' delays differ by up to %.3g snapshots", np.ptp(delays))
    else:
        delays = delays[:0]
    low, high = _occupied(spectra, cycles) * rate + centre
    valid = max(float(low) - _REACH * rate, 0.0), float(high) + _REACH * rate
    tuned = array if centre else array.replace(wavelength=2 * array.speed / (low + high))
    together = ifft(np.fft.ifftshift(spectra, axes=0), axis=0, overwrite_x=True)
    together *= tuned.model.response(*beacons[0][:2])
    return Aligned(together, tuned, tuple((delays / rate).tolist()), valid)


def _delay(cross: np.ndarray, cycles: np.ndarray) -> tuple[float, float, float]:
    """In snapshots, with its deviation; and the rms spread of the frequencies, in radians."""
    if not cross.any():
        return 0.0, math.inf, 1.0
    size, cross = 4 * len(cross), cross.astype(complex)
    heights, lags = abs(ifft(cross, size)), np.fft.fftfreq(size, 4 / size)
    tops = (heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1))
    rivals = lags[tops & (heights > _RIVAL * heights.max())]
    starts = [*rivals[np.argsort(abs(rivals))[:_MOST_RIVALS]], lags[heights.argmax()]]
    edges = np.arange(0, len(cross), -(-len(cross) // _BLOCKS))
    radians = 2 * np.pi * np.add.reduceat(cycles, edges) / np.diff(edges, append=len(cross))
    fits = []
    for start in dict.fromkeys(starts):
        terms, lag = np.add.reduceat(cross * np.exp(2j * np.pi * cycles * start), edges), start
        for _ in range(_NEWTON_STEPS):
            terms = terms * np.exp(-1j * np.angle(terms.sum()))
            levers = radians - terms.real @ radians / terms.real.sum()
            curvature = max(terms.real @ levers**2, 1e-300)
            step = float(np.clip(-(terms.imag @ levers) / curvature, -1, 1))
            terms, lag = terms * np.exp(1j * levers * step), lag + step
        deviation = float(np.linalg.norm(terms.imag * levers) / curvature)
        fits.append((terms.real, (lag, deviation, math.sqrt(curvature / terms.real.sum()))))
    best = max((terms for terms, _ in fits), key=np.sum)
    # Of peaks that the noise cannot tell apart, the shortest delay is the likeliest.
    return next(
        fit for terms, fit in fits if (best - terms).sum() <= 3 * np.linalg.norm(best - terms)
    )


def _occupied(spectra: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The frequencies between which all but a hundredth at each end of the shared power lies."""
    edges = np.arange(0, len(spectra), -(-len(spectra) // _SMOOTH_BINS))
    crosses = np.add.reduceat(spectra[:, 1:] * spectra[:, :-1].conj(), edges).astype(complex)
    shares = np.cumsum(np.maximum((crosses @ crosses.sum(axis=0).conj()).real, 0))
    first, last = np.searchsorted(shares, shares[-1] * np.array([0.01, 0.99]))
    return cycles[[edges[first], np.append(edges[1:], len(cycles))[last] - 1]]
