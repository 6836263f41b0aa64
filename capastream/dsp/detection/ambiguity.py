"""Whether a combiner's chains and patterns determine the sources that were fitted."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.glrt import MISFIT
from capastream.dsp.detection.rivals import SAME_LOBE_BEAMWIDTHS, rivals_of
from capastream.dsp.detection.selection import Selection
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.noise.floor import DYNAMIC_RANGE
from capastream.dsp.subspace.subspace import Subspace

_MOST_MOVES = 3


def with_rivals(
    selection: Selection, unique: np.ndarray, search_from: Callable[[Fit], Selection]
) -> Selection:
    """With each source's aliases, and searched again if one belongs in another lobe.

    Sources at the `unique` points had no alias in the last window, and are not checked again.
    """
    for moves in range(_MOST_MOVES + 1):
        fit, aliases, undetermined = selection.fit, list[np.ndarray](), list[int]()
        manifold = fit.cells.manifold
        for source, point in enumerate(fit.points):
            if (manifold.separations(unique, point) < SAME_LOBE_BEAMWIDTHS).any():
                aliases.append(np.empty((0, manifold.sky.dimensions)))
                continue
            rivals = rivals_of(fit, source, selection.test)
            if rivals.best is not fit and rivals.is_determined and moves < _MOST_MOVES:
                selection = search_from(rivals.best)
                break
            aliases.append(rivals.aliases)
            if rivals.best is not fit or not rivals.is_determined:
                undetermined.append(source)
        else:
            break
    return dataclasses.replace(selection, aliases=aliases, undetermined=undetermined)


def unique_points(selection: Selection) -> np.ndarray:
    """Which sources have no alias, in a model that fits."""
    unique = np.array([not len(each) for each in selection.aliases or ()], bool)
    unique[selection.undetermined] = False
    return unique & (not selection.misfit)


def crowding(selection: Selection, subspace: Subspace) -> float:
    """Zero, unless more signals fill the chains than the model holds. It is then the power of the
    strongest that is left over, as a ratio to the noise.

    What the model leaves must be white: equal in all dimensions of all looks, as nearly as chains
    within the tolerance make it. A signal that does not fit, over a white floor, is only a misfit.
    """
    looks, fit, cells = subspace.looks, selection.fit, selection.fit.cells
    if looks is None or looks.covariances is None or looks.combiners is None:
        return 0.0
    values, dimensions = np.linalg.eigvalsh(looks.covariances)[:, ::-1], looks.combiners.any(axis=2)
    if subspace.noise[0] < DYNAMIC_RANGE * values.max():
        return 0.0
    order, limit = np.arange(values.shape[1]), 2 * MISFIT * cells.manifold.array.tolerance
    is_left = dimensions & (order >= fit.count)
    if selection.misfit and np.median(cells.ranks) < cells.manifold.channels - 1:
        is_left &= order >= cells.ranks[:, None]
    counts = subspace.snapshots - (dimensions & ~is_left).sum(axis=1)
    levels = values * (subspace.snapshots / np.maximum(counts, 1) / subspace.noise)[:, None]
    is_full = selection.misfit and np.median(cells.ranks) >= cells.manifold.channels - 1
    if not is_full and _spread(levels, is_left, counts) <= limit:
        return 0.0
    strongest = (fit.residuals * cells.powers).max(axis=1) + 1
    return float(np.median(np.maximum(strongest, (levels * is_left).max(axis=1))))


def _spread(levels: np.ndarray, chosen: np.ndarray, counts: np.ndarray) -> float:
    """The rms spread of the `chosen` eigenvalues that chance does not explain, over their mean.

    It is John's sphericity statistic, over the looks that are long enough for its χ² law.
    """
    chosen = chosen & (counts > 2 * chosen.sum(axis=1))[:, None]
    weights, freedom = chosen * counts[:, None], float((chosen.sum(axis=1) ** 2).sum()) - 1
    if freedom < 1:
        return 0.0
    statistic = np.vdot(weights, (levels / np.average(levels, weights=weights) - 1) ** 2)
    if statistic < 2 * critical_value(freedom / 2, SIGNIFICANCE):
        return 0.0
    return math.sqrt((statistic - freedom) / weights.sum())
