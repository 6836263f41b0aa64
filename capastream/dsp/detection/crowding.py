"""Whether more signals fill a combiner's chains than the model holds.

What the model leaves must be white: equal in all dimensions of all looks, as nearly as chains
within the tolerance make it. A crowd of weak signals would otherwise pass for noise.
"""

import math

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.glrt import MISFIT
from capastream.dsp.detection.report import Source
from capastream.dsp.detection.selection import Selection
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.noise.floor import DYNAMIC_RANGE, STRONG
from capastream.dsp.subspace.subspace import Subspace

# Fewer eigenvalues than this can be equal at random, and so do not show that they are noise.
_FLOOR_DIMENSIONS = 4


def checked_for_crowding(
    sources: list[Source], selection: Selection, subspace: Subspace
) -> tuple[list[Source], list[str]]:
    """The `sources` that can be trusted, and the flag for what is left over, if anything is."""
    looks, fit, cells = subspace.looks, selection.fit, selection.fit.cells
    if looks is None or looks.covariances is None or looks.combiners is None:
        return sources, []
    values, dimensions = np.linalg.eigvalsh(looks.covariances)[:, ::-1], looks.combiners.any(axis=2)
    if subspace.noise[0] < DYNAMIC_RANGE * values.max():
        return sources, []
    order, channels, rank = np.arange(values.shape[1]), values.shape[1], np.median(cells.ranks)
    left = dimensions & (order >= fit.count)
    floor = left & (order >= cells.ranks[:, None])
    limit = 2 * MISFIT * cells.manifold.array.tolerance
    is_full = selection.misfit and rank >= channels - 1
    if not is_full and _spread(values, left, subspace.snapshots) <= limit:
        # With one dimension to spare, wrong lobes can fit. They seldom imply constant powers too.
        is_unchecked = 1 < fit.count == channels - 1 and not _has_constant_powers(fit, subspace)
        return sources, ["underdetermined"] if is_unchecked else []
    has_floor = 2 * rank < channels and (selection.misfit or channels - rank >= _FLOOR_DIMENSIONS)
    if not is_full and has_floor and _spread(values, floor, subspace.snapshots) <= limit:
        return sources, ["misfit"]
    # A source that does not stand well above what is left may be a mixture of that.
    unexplained = (fit.residuals * cells.powers).max(axis=1) + 1
    crowd = np.median(np.maximum(unexplained, (values * left).max(axis=1) / subspace.noise))
    margin = 2 if selection.test.explains(fit)[0] else STRONG**2
    return [each for each in sources if each.snr > margin * crowd], ["underdetermined"]


def _has_constant_powers(fit: Fit, subspace: Subspace) -> bool:
    """Whether each look's total power is within a factor of two of what its gains predict."""
    cells, counts = fit.cells, subspace.snapshots
    waves = cells.manifold.unscaled_derivatives(fit.positions, cells.bins)[:, :, 0]
    gains, channels = np.vecdot(waves, waves).real, cells.manifold.channels
    received = np.vecdot(abs(fit.amplitudes) ** 2, cells.powers[:, None])
    predicted = gains @ (counts @ received / (counts @ gains)) + channels
    ratios = (cells.powers.sum(axis=1) + channels) / predicted
    # One snapshot's power scatters by as much as its mean.
    return bool((abs(np.log(ratios)) < math.log(2) + 3 / np.sqrt(counts)).all())


def _spread(values: np.ndarray, chosen: np.ndarray, snapshots: np.ndarray) -> float:
    """The rms spread of the `chosen` eigenvalues beyond their sampling error, over their mean.

    It is John's sphericity statistic, over the looks that are long enough for its χ² law.
    """
    counts = snapshots - chosen.argmax(axis=1)  # Each stronger eigenvalue takes one snapshot.
    chosen = chosen & (counts > 2 * chosen.sum(axis=1))[:, None]
    weights, freedom = chosen * counts[:, None], float((chosen.sum(axis=1) ** 2).sum()) - 1
    if freedom < 1:
        return 0.0
    levels = values * (snapshots / np.maximum(counts, 1))[:, None]
    statistic = np.vdot(weights, (levels / np.average(levels, weights=weights) - 1) ** 2)
    if statistic < 2 * critical_value(freedom / 2, SIGNIFICANCE):
        return 0.0
    return math.sqrt((statistic - freedom) / weights.sum())
