"""A search cuts the spectrum into sub-bands. This puts those of one transmitter together again.

Sidelobes, splatter and the two halves of a signal that a stronger one splits all come from the
transmitter's own direction. So does a second transmitter on the same mast, but that one stands
clear of the first one's skirt, across a valley.
"""

import dataclasses
import math

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.channelizer.channelizer import Band
from capastream.dsp.channelizer.coverage import Pair
from capastream.dsp.common.significance import FALSE_ALARM, critical_value
from capastream.dsp.detection.report import Source

InChannel = tuple[Source, Pair]
"""A source, and the lowest and highest frequency of the sub-band that it was found in."""

# An array's error turns a bearing by about this much as the frequency changes, in beamwidths.
_SAME_BEAMWIDTHS = 0.1
# Unfiltered keying falls as 1/(π f T)². This allows it 3 dB more.
_SKIRT = 2 / math.pi**2
# A valley parts two signals if it is 10 dB under the weaker one's peak.
_VALLEY = 0.1


def without_skirts(found: list[InChannel], band: Band, sky: Sky, top: float) -> list[InChannel]:
    """`sky` is the array's at the frequency `top`."""
    low, high = band.extent
    excess, spacing = band.power - band.floor, (high - low) / len(band.power)
    peaks = {}
    for _, channel in found:
        first, stop = (round((edge - low) / spacing) for edge in channel)
        peaks[channel] = first + int(excess[first:stop].argmax())
    found = sorted(found, key=lambda each: -excess[peaks[each[1]]])
    alike = _same_directions([source for source, _ in found], sky, top)
    kept: dict[int, InChannel] = {}
    for number, (source, channel) in enumerate(found):
        for other in (n for n in kept if alike[number, n] and found[n][1] != channel):
            first, last = sorted([peaks[channel], peaks[found[other][1]]])
            unparted = excess[first : last + 1].min() > _VALLEY * excess[peaks[channel]]
            if band.searched and _are_lobes(source, kept[other][0]):
                kept[other] = _joined(kept[other], (source, channel))
                break
            if _under_skirt(source, kept[other][0], band.period):
                break
            if band.searched and unparted:
                kept[other] = _joined(kept[other], (source, channel))
                break
        else:
            kept[number] = source, channel
    return list(kept.values())


def _signal(source: Source) -> Pair:
    assert source.signal is not None
    return source.signal


def _same_directions(sources: list[Source], sky: Sky, top: float) -> np.ndarray:
    """(sources, sources), with the weaker one's own error allowed for in each row."""
    points = np.reshape([source.point for source in sources], (-1, sky.dimensions))
    variances = np.array([np.vdot(sky.metric, source.covariance) for source in sources])
    scales = np.array([_signal(source)[0] / top for source in sources])
    gates = _SAME_BEAMWIDTHS / scales + np.sqrt(2 * critical_value(0.5, FALSE_ALARM) * variances)
    alike = sky.in_beamwidths(points[:, None] - points) < gates[:, None]
    for number, source in enumerate(sources):
        for alias in source.aliases:
            alike[number] |= sky.in_beamwidths(points - alias) < gates[number]
    return alike


def _are_lobes(source: Source, stronger: Source) -> bool:
    """Whether they are as near as they are wide, like the two tones of FSK."""
    (frequency, own), (centre, width) = _signal(source), _signal(stronger)
    return abs(frequency - centre) < own + width and source.snr > _VALLEY * stronger.snr


def _under_skirt(source: Source, stronger: Source, period: float | None) -> bool:
    (frequency, _), (centre, width) = _signal(source), _signal(stronger)
    apart = frequency - centre
    if period is not None:  # Sampling folds a skirt's far ends back in.
        apart = period / math.pi * math.sin(math.pi * apart / period)
    return source.snr * apart**2 < _SKIRT * stronger.snr * width**2


def _joined(stronger: InChannel, weaker: InChannel) -> InChannel:
    """The first one's direction, with the spectrum of both."""
    parts = stronger[0], weaker[0]
    centres, widths = np.transpose([_signal(part) for part in parts])
    energies = widths * [part.snr for part in parts]
    centre = float(np.average(centres, weights=energies))
    width = math.sqrt(np.average(widths**2 + 12 * (centres - centre) ** 2, weights=energies))
    source = dataclasses.replace(parts[0], signal=(centre, width), snr=energies.sum() / width)
    return source, (min(stronger[1][0], weaker[1][0]), max(stronger[1][1], weaker[1][1]))
