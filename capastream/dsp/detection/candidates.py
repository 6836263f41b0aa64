"""Where to start one more source: the peaks of what a fit leaves unexplained."""

import numpy as np

from capastream.dsp.detection import cfar
from capastream.dsp.detection.glrt import LikelihoodRatioTest
from capastream.dsp.doa.cells import Cells
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.manifold.grid import rings
from capastream.dsp.manifold.manifold import Manifold

# Keeps the scan finite on a known source, where nothing of a steering vector is new.
_LEAST_NEW = 0.1
GRID_FLOOR = 0.05
"""Between the grid's points, about this much of a wave is missed."""
_STARTS, _PEAKS_IN_CLUTTER = 3, 32
# Starts that are nearer to each other than this end in the same place.
_APART_BEAMWIDTHS = 0.4
_FOCI_PER_DEPTH = 3
# Each is a scan, and they go from the farthest in.
_ASKED_FOCI, _UNASKED_FOCI = 64, 6


def starting_points(fit: Fit, test: LikelihoodRatioTest) -> np.ndarray:
    """The peak of the strongest residual, and the highest peaks of all residuals together."""
    cells, manifold = fit.cells, fit.cells.manifold
    total, starts = residual_scan(fit, test)
    cluttered = cfar.may_hold_clutter(cells)
    points, heights = manifold.grid.peaks(total, _PEAKS_IN_CLUTTER if cluttered else _STARTS)
    if cluttered and len(points):  # An isolated peak comes before a higher one on a ridge.
        radii = cfar.RING_BEAMWIDTHS / cells.scales[0]
        around = manifold.grid.sampled(total, rings(manifold.sky, points, radii))
        heights = heights - around.max(axis=2).min(axis=1)
    order = np.argsort(-heights, kind="stable")[:_STARTS]
    kept = points[:0]
    for point in [*points[order[heights[order] >= heights.max(initial=0) / 2]], *starts]:
        if (manifold.separations(kept, point) * cells.scales[0] > _APART_BEAMWIDTHS).all():
            kept = np.vstack([kept, point])
    kept = manifold.sky.confine(kept if len(kept) else manifold.grid.points[:1, 0])
    if manifold.wavefronts is None:
        return kept
    gains = _gains(fit, test)
    best, strongest = np.unravel_index((gains * cells.powers).argmax(), gains.shape)
    return np.array(
        [focused(manifold, cells, fit.residual_vectors[:, strongest], int(best), kept[0])]
    )


def residual_scan(fit: Fit, test: LikelihoodRatioTest) -> tuple[np.ndarray, list[np.ndarray]]:
    """What one more source would explain at each point of the grid, and some further starts.

    Those are the strongest residual's peak and, behind a combiner, the peak where the gain is high.
    """
    cells, manifold = fit.cells, fit.cells.manifold
    gains = _gains(fit, test)
    # As in Capon's spectrum, a vector counts fully only once it is over the noise.
    weights = (
        fit.weights * gains / np.maximum(fit.residuals, 1e-300) * cells.powers / (1 + cells.powers)
    )
    rows = fit.residual_vectors * np.sqrt(weights := weights / (weights.max() + 1e-300))[..., None]
    best, strongest = np.unravel_index((gains * cells.powers).argmax(), gains.shape)
    total = np.zeros(manifold.grid.points.shape[:2], np.float32)
    starts, members = [], np.asarray(fit.amplitudes.any(axis=2))
    for cell in np.flatnonzero(weights.any(axis=1)).tolist():
        place, new = cells.bins[cell], np.float32(1)
        if members[cell].any() and cells.capacities[cell] == 1:  # It must take the other's place.
            left, power = (
                fit.residuals[cell, 0],
                manifold.beam_power(cells.vectors[cell, :1], place),
            )
            ratio = (left + GRID_FLOOR) / (1 + GRID_FLOOR - np.minimum(power, 1))
            total += weights[cell, 0] * left * np.log(np.maximum(ratio, 1))
            continue
        if members[cell].any():  # Only the part of a wave outside the known ones can help.
            known = np.linalg.qr(fit.steering[cell, members[cell]].T)[0].T
            new = np.maximum(1 - manifold.beam_power(known, place), 0) + np.float32(_LEAST_NEW)
        total += manifold.beam_power(rows[cell, weights[cell] > 0], place) / new
        if cell == best and np.count_nonzero(weights) > 1:
            alone = manifold.beam_power(fit.residual_vectors[cell, strongest, None], place) / new
            starts += list(manifold.grid.peaks(alone, 1)[0])
    if manifold.array.combiner is not None:  # Where the beams point, if any do.
        energies = sum(manifold.energies(place) for place in cells.bins.tolist())
        starts = [*manifold.grid.peaks(total * energies, 1)[0], *starts]
    return total, starts


def _gains(fit: Fit, test: LikelihoodRatioTest) -> np.ndarray:
    gains = test.most_to_gain(fit)[0]
    return np.asarray(gains if gains.any() else fit.residuals)


def focused(
    manifold: Manifold, cells: Cells, rows: np.ndarray, cell: int, point: np.ndarray
) -> np.ndarray:
    """The direction and curvature whose beam holds the most of that `cell`'s one of the `rows`,
    focusing as for `point`. Behind a combiner no look is enough alone, so all of them count."""
    wavefronts, scale = manifold.wavefronts, manifold.scales[cells.bins[cell]]
    used = range(len(rows)) if manifold.array.combiner else [cell]
    assert wavefronts is not None
    foci = np.arange(_ASKED_FOCI if wavefronts.reported else _UNASKED_FOCI)
    curvatures = foci * wavefronts.depth / (_FOCI_PER_DEPTH * scale)
    best, highest = np.append(point, 0.0), 0.0
    for curvature in curvatures[curvatures < wavefronts.sharpest]:
        bending = wavefronts.over_plane(np.append(point, curvature), scale)
        taper = bending.conj() / abs(bending)
        powers = [manifold.beam_power(rows[n, None], cells.bins[n], taper) for n in used]
        points, heights = manifold.grid.peaks(np.sum(powers, axis=0), 1)
        if heights.max(initial=0) > highest:
            best, highest = np.append(manifold.sky.confine(points[0]), curvature), heights[0]
    return best
