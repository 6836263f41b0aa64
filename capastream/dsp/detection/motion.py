"""Chooses between fixed sources in the whole window and moving ones in its sub-windows."""

import dataclasses
from collections.abc import Callable

import numpy as np

from capastream.dsp.detection.selection import Search, Selection
from capastream.dsp.doa.algebra import inverses
from capastream.dsp.doa.cells import Cells, subwindow_cells
from capastream.dsp.doa.wsf import Fit, Problem
from capastream.dsp.manifold.near_field import Wavefronts
from capastream.dsp.subspace.subspace import Subspace


def fixed_or_moving(
    search: Callable[[Cells], Search],
    subspace: Subspace,
    cells: Cells,
    paths: np.ndarray,
    wavefronts: Wavefronts | None,
    grow: bool,
) -> Selection:
    """From the last window's `paths`. Motion is tried where fixed sources fit badly or are close
    together, and is kept if it is significant and needs fewer sources."""
    was_moving = paths.shape[2] > 1
    if was_moving and (parts := subwindow_cells(cells, subspace, True)):
        moving = search(parts).run(paths, wavefronts, grow)
        if _moves(moving):
            return moving
    still = search(cells).run(paths[:, :, :1], wavefronts, grow)
    poor = still.misfit or still.in_clutter
    doubtful = poor or (still.fit.count > 1 and still.fit.neighbours.any())
    may_start = cells.are_looks and still.fit.count and not was_moving
    if may_start and (parts := subwindow_cells(cells, subspace, False)):
        # Looks weigh the window's moments unevenly, so even slow motion would bias a fixed source.
        from_rest = np.pad(still.fit.paths, [(0, 0), (0, 0), (0, 2), (0, 0)])
        moving = search(parts).run(from_rest, still.fit.cells.manifold.wavefronts, False)
        if not moving.misfit and _moves(moving):
            return moving
    if was_moving or not grow or not doubtful:
        return still
    if (parts := subwindow_cells(cells, subspace, False)) is None:
        return still
    nothing = np.empty((1, 0, 3, len(cells.manifold.beamwidths)))
    moving = search(parts).run(nothing, cells.manifold.wavefronts)
    simpler = moving.fit.count < still.fit.count
    if moving.misfit or moving.in_clutter:
        simpler &= poor
    elif poor:  # Sub-windows repeat an array's error, which many waves could pass for.
        simpler |= 2 * moving.fit.count <= cells.manifold.channels
    finished = not moving.fit.problem.budget.is_spent
    return moving if simpler and finished and _moves(moving) else still


def _moves(selection: Selection) -> bool:
    """Wald's test that some source's rate or acceleration is not zero.

    The array's error is the same throughout, so it is left out of the weights.
    """
    fit = selection.fit
    if not fit.count:
        return False
    motion = fit.paths.copy()
    motion[:, :, 0] = 0
    chosen = np.flatnonzero(motion)
    covariance = inverses(fit.without_error.information, 0.0)[0, chosen[:, None], chosen]
    statistic = motion.ravel()[chosen] @ np.linalg.solve(covariance, motion.ravel()[chosen]) / 2
    if not len(chosen) or statistic <= (threshold := selection.test.term_threshold(len(chosen))):
        return False
    if not fit.cells.are_looks:
        return True
    # Near a pattern's null the cost is far from quadratic, so the likelihood ratio must agree.
    fixed = Problem(dataclasses.replace(fit.cells, times=None), 0.0, fit.problem.budget)
    still = Fit(fixed, fit.paths[:, :, :1].copy()).refined()
    return still.cost - fit.without_error.cost > threshold
