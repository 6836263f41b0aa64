"""The peaks of a spectrum that rises with Σ |aᴴv|², off the grid."""

import numpy as np

from capastream.dsp.manifold.manifold import Manifold

_MAX_STEPS = 30
_LONGEST_STEP_BEAMWIDTHS = 0.2
_SAME_PEAK_BEAMWIDTHS = 0.02


def highest_peaks(manifold: Manifold, rows: np.ndarray, count: int) -> np.ndarray:
    """The points of up to `count`, in one bin."""
    sky = manifold.sky
    coarse, _ = manifold.grid.peaks(manifold.beam_power(rows), count + 2)
    if not len(coarse):
        return coarse
    # Starting to each side as well finds two peaks that share one cell of the grid.
    nudges = 0.3 * np.diag(np.minimum(sky.beamwidths, 0.3))
    starts = (coarse[:, None] + np.vstack([nudges, -nudges])).reshape(-1, sky.dimensions)
    points, heights = refine_peaks(manifold, rows, starts)
    kept = points[:0]
    for point in points[np.argsort(-heights, kind="stable")]:
        if len(kept) < count and (sky.in_beamwidths(kept - point) > _SAME_PEAK_BEAMWIDTHS).all():
            kept = np.vstack([kept, point])
    return kept


def refine_peaks(
    manifold: Manifold, rows: np.ndarray, starts: np.ndarray, place: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The local maxima nearest to `starts` in the bin at `place`, and their heights h.

    Newton's steps, with the curvature 2 Re[h DᴴD − (VᴴD)ᴴ(VᴴD)] for the derivatives D ⊥ a.
    """
    sky, points = manifold.sky, starts.copy()
    bounded = sky.dimensions == 3 or sky.elevation_deg is not None
    for _ in range(_MAX_STEPS):
        points = sky.confine(points) if bounded else points
        waves, slopes = np.split(
            manifold.with_derivatives(points[None], np.array([place]))[0], [1], 1
        )
        slopes = slopes - slopes @ waves.conj().swapaxes(1, 2) @ waves
        if sky.dimensions == 3:  # Only steps along the sphere count.
            slopes = slopes - points[:, :, None] * (points[:, None] @ slopes)
        beams, turns = waves.conj() @ rows.T, slopes.conj() @ rows.T
        heights = np.vecdot(beams[:, 0], beams[:, 0]).real
        gradients = np.vecdot(beams, turns).real
        own, held = (each @ each.conj().swapaxes(1, 2) for each in (slopes, turns))
        # Taking each curvature's size makes the step go uphill from a saddle too.
        bends, axes = np.linalg.eigh((heights[:, None, None] * own - held).real)
        bends = np.maximum(abs(bends), 1e-9 * max(abs(bends).max(), heights.max()) + 1e-300)
        steps = (axes @ ((gradients[:, None] @ axes)[:, 0] / bends)[..., None])[..., 0]
        lengths = sky.in_beamwidths(steps) * manifold.scales[place]
        points = points + steps / np.maximum(1, lengths / _LONGEST_STEP_BEAMWIDTHS)[:, None]
        if lengths.max() < 1e-6:
            break
    return sky.confine(points) if bounded else points, heights
