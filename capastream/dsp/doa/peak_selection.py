"""The plain methods: a spectrum's peaks, each put to the same test as a fitted source."""

import numpy as np

from capastream.dsp.doa.order_selection import Selection
from capastream.dsp.doa.peak_refinement import refine_peaks
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.steering import Manifold

_SAME_PEAK_BEAMWIDTHS = 0.02


def select_peaks(manifold: Manifold, spiked: SpikedModel, beams: np.ndarray) -> Selection:
    """From the spectrum that rises with Σ |aᴴ v|² over the rows v of `beams`."""
    subspace, test = spiked.subspace, SourceTest(manifold, spiked)
    wanted = subspace.sources or min(len(spiked.vectors), subspace.max_sources)
    points = _peaks(manifold, beams, wanted)
    data, rejected = spiked.still(manifold, test.noise), points[:0]
    fit = SubspaceFit(data, points, 0 * points)
    while len(fit.points) and (gains := test.own_gains(fit)).min() <= test.limit:
        rejected = np.vstack([fit.points[gains.argmin()], rejected])
        fit = fit.minus(int(gains.argmin()))
    points = np.vstack([fit.points, rejected]) if subspace.sources else fit.points
    return Selection(spiked, test, SubspaceFit(data, points, 0 * points), len(fit.points))


def _peaks(manifold: Manifold, beams: np.ndarray, wanted: int) -> np.ndarray:
    sky = manifold.sky
    coarse, _ = manifold.grid.peaks(manifold.beam_power(beams), wanted + 2)
    if not len(coarse):
        return coarse
    # Starting to each side as well finds two peaks that share one cell of the grid.
    nudges = 0.3 * np.diag(np.minimum(sky.beamwidths, 0.3))
    starts = (coarse[:, None] + np.vstack([nudges, -nudges])).reshape(-1, sky.dimensions)
    if sky.dimensions == 3:
        starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    points, heights = refine_peaks(manifold, beams, starts)
    kept = points[:0]
    for point in points[np.argsort(-heights)]:
        if len(kept) < wanted and (sky.in_beamwidths(kept - point) > _SAME_PEAK_BEAMWIDTHS).all():
            kept = np.vstack([kept, point])
    return kept
