"""Most signals in a radio band are one source in one bin. These are all fitted in one go."""

import numpy as np

from capastream.dsp.doa.report import Source
from capastream.dsp.wideband.band_fit import BandFit
from capastream.dsp.wideband.band_manifold import BandManifold, Scans
from capastream.dsp.wideband.band_report import describe_sources
from capastream.dsp.wideband.band_search import Found, high_lobes
from capastream.dsp.wideband.band_test import BandTest
from capastream.dsp.wideband.bins import Bins


def lone_sources(scans: Scans, bins: Bins, false_alarm: float) -> dict[int, list[Source]]:
    """The signals for which a full search could find no more than this: one source, or none."""
    single = (np.bincount(bins.signals)[bins.signals] == 1) & (bins.ranks <= 1)
    signals = bins.signals[single & (bins.weights[:, 0] > 0)]
    if not len(signals):
        return {}
    manifold = BandManifold(scans, bins.of_signals(signals), near_field=False)
    test, count = BandTest(manifold, false_alarm), len(signals)
    starts = [
        manifold.grid.peaks(manifold.beam_power(place, vectors), 1)[0]
        for place, vectors in enumerate(manifold.bins.vectors)
    ]
    if not all(map(len, starts)):
        return {}
    points = manifold.confine(np.vstack(starts))
    fit = BandFit(test.data, points, np.arange(count)[:, None]).refined()
    margins = test.gains(np.ones((count, 1)), fit) - test.limit
    settled = test.explains(fit) & (test.most_to_gain(fit)[:, 0] < test.limit)
    variances = test.data.noise + test.beam_error
    sources = describe_sources(Found(fit, margins, [points[:0]] * count), false_alarm)
    return {
        int(signals[place]): [sources[place]] * bool(margins[place] > 0)
        for place in np.flatnonzero(settled).tolist()
        if margins[place] <= 0 or not len(high_lobes(fit, place, variances))
    }
