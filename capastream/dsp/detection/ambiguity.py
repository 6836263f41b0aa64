"""Settles which lobe each source is in, behind a combiner."""

import dataclasses
from collections.abc import Callable

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.rivals import SAME_LOBE_BEAMWIDTHS, Rivals, rivals_of
from capastream.dsp.detection.selection import Selection
from capastream.dsp.doa.wsf import Fit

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
            if moves < _MOST_MOVES and (likelier := _likelier(fit, rivals, search_from)):
                selection = likelier
                break
            aliases.append(rivals.aliases)
            if rivals.best is not fit or not rivals.is_determined:
                undetermined.append(source)
        else:
            break
    return dataclasses.replace(selection, aliases=aliases, undetermined=undetermined)


def _likelier(
    fit: Fit, rivals: Rivals, search_from: Callable[[Fit], Selection]
) -> Selection | None:
    if rivals.best is not fit and rivals.is_determined:
        return search_from(rivals.best)
    if rivals.main_lobe is None:
        return None
    other = search_from(rivals.main_lobe)
    fits_as_well = other.fit.cost < fit.cost + critical_value(1, SIGNIFICANCE)
    return other if fits_as_well and other.fit.count > fit.count else None


def carried_over(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """The paths that the next window starts from, and which have no alias in a model that fits.

    A source that is undetermined is probably in a wrong lobe, and so is sought afresh.
    """
    unique = np.array([not len(each) for each in selection.aliases or ()], bool)
    kept = np.delete(np.arange(len(unique)), selection.undetermined)
    return selection.fit.paths[:, kept], unique[kept] & (not selection.misfit)
