"""The constant false-alarm rate (CFAR) stage: a source must stand out from the clutter round it.

The reference cells are rings round the source. A ridge or a patch of clutter crosses every ring,
while a neighbouring source crosses only one. So the clutter level is the least, over the rings, of
the greatest power on a ring. Power is measured by Capon's beamformer 1/(aᴴ(S + δP I)⁻¹a) − δP,
which suppresses every sidelobe. S is the covariance less the noise, and P the source's power.

Rohling, "Radar CFAR thresholding in clutter and multiple target situations" (1983).
"""

import math

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.glrt import MISFIT
from capastream.dsp.doa.cells import SIGNAL, Cells
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.manifold.grid import rings
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.prescreen import prescreen_scans

RING_BEAMWIDTHS = np.array([1.0, 0.6, 1.5])
# δ. Any less, and a thin ridge would pass between a ring's points.
_LOADING = 1 / 8
# Clutter varies with direction: a beam can hold so many times the level that is measured near it.
_CLUTTER_PEAKS = 2.5
# A ridge that crosses all the rings raises at least so many eigenvalues.
_RIDGE_RANK = 4


def may_hold_clutter(cells: Cells) -> bool:
    """Whether there are eigenvalues enough for clutter, and dimensions enough to measure it."""
    if cells.are_looks:  # No one look has the beams to measure it with.
        return False
    return cells.beams is not None or _RIDGE_RANK <= cells.rank <= cells.manifold.channels / 3


def clutter_level(fit: Fit, source: int) -> tuple[float, float]:
    """The clutter's power and the source's, over the noise, in the cell where it is strongest."""
    cells, manifold, sky = fit.cells, fit.cells.manifold, fit.cells.manifold.sky
    own = (np.maximum(fit.residuals_without[source] - fit.residuals, 0) * cells.powers).sum(axis=1)
    cell = int(own.argmax())
    portion = 1.0 if cells.times is None else 1 / len(set(cells.times.tolist()))
    power, place = max(float(own[cell]) / portion, 1e-9), cells.bins[cell, None]
    point = fit.positions[cell, source, None, : sky.dimensions]
    signal, loading = cells.kinds[cell] == SIGNAL, _LOADING * power
    vectors, levels = cells.vectors[cell, signal].conj(), cells.powers[cell, signal] / portion
    # Clutter of some power raises several eigenvalues to that power.
    weaker = np.sort(levels[levels < 2 * power])[::-1]
    highest = 0.0 if cells.beams is None else float(cells.beams.levels.max()) - 1
    far, lowest = manifold.with_wavefronts(None), max([highest, *weaker[_RIDGE_RANK - 1 :][:1]])
    hidden = 0.0
    if cells.truncated and len(levels):  # The eigenvectors that were not kept hold clutter too.
        kept = abs(vectors @ fit.steering[cell, source]) ** 2
        hidden = (1 - kept.sum()) * levels.min()
    for ring in rings(sky, point, RING_BEAMWIDTHS / manifold.scales[place[0]])[0]:
        if lowest < _LOADING * loading:
            return hidden, power
        shares, floor = abs(far.steering(ring, place) @ vectors.T) ** 2, np.zeros(len(ring))
        if (beams := cells.beams) is not None:  # Clutter under the eigenvalue threshold.
            chance = 2 * critical_value(0.5, 2 * SIGNIFICANCE) / beams.snapshots
            seen = prescreen_scans(manifold.array).grid.sampled(beams.levels, ring) - 1
            seen = np.maximum(seen, math.sqrt(chance))
            floor = seen - chance / seen  # Zero within the noise's scatter, and unbiased far above.
        inverse = shares @ (1 / (levels + loading)) + (1 - shares.sum(axis=1)) / (floor + loading)
        lowest = min(lowest, float((1 / np.maximum(inverse, 1e-300)).max()) - loading)
    return max(lowest, hidden, 0.0), power


def cell_factors(fit: Fit, before: np.ndarray) -> np.ndarray:
    """(sources, cells, 1): the factors where there are several bins or sub-windows.

    There a wave is not of rank one: squint, motion and echoes raise further eigenvalues. So within
    another source's lobe, the clutter is what the array's error could put along one dimension of
    that one's wave. If a band's unexplained share is beyond the tolerance, it is reverberation,
    and a source must explain more than that in its median bin.
    """
    cells, manifold, tolerance = fit.cells, fit.cells.manifold, fit.cells.manifold.array.tolerance
    own = np.maximum(((before - fit.residuals) * cells.powers).sum(axis=2), 1e-30)
    shared = np.count_nonzero(fit.amplitudes.any(axis=2), axis=1) > 1
    others = np.maximum(((1 - before) * cells.powers).sum(axis=2), 0) * shared
    lobes = (fit.overlaps > RELATED).sum(axis=2)
    share = tolerance**2 / manifold.channels * critical_value(1, SIGNIFICANCE)
    factors = np.maximum(1 - np.sqrt((lobes.T > 1) * share * others / own), 0) ** 2
    if not cells.is_narrow and (used := cells.ranks > 0).any():
        powers = (cells.powers * (cells.kinds == SIGNAL))[used]
        excess = np.maximum(fit.residuals - fit.freedoms[:, None] * cells.noise, 0)[used]
        left = np.mean((excess * powers).sum(axis=1) / powers.sum(axis=1))
        if left > (MISFIT * tolerance) ** 2:
            factors[np.median(own[:, used] / powers.sum(axis=1), axis=1) < left] = 0
    return np.asarray(factors[..., None])


def normalisation(clutter: float, power: float) -> float:
    """The factor on a source's log-likelihood ratio."""
    return max(1 - _CLUTTER_PEAKS * clutter / power, 0.0) ** 2
