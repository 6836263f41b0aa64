"""Off-grid refinement: Newton steps to the top of a spectrum's peaks."""

import numpy as np

from capastream.dsp.manifold.steering import Manifold

_MAX_STEPS = 30
_LONGEST_STEP_BEAMWIDTHS = 0.2


def refine_peaks(
    manifold: Manifold, vectors: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The local maxima of Σ |aᴴ v|² nearest to `starts`, and their heights."""
    sky, points = manifold.sky, starts.copy()
    dimensions = sky.dimensions
    for _ in range(_MAX_STEPS):
        moments = manifold.beam_derivatives(points, vectors)
        value, slope = moments[..., :1], moments[..., 1 : 1 + dimensions]
        heights = (abs(value) ** 2).sum(axis=(1, 2))
        gradient = 2 * (value.conj() * slope).real.sum(axis=1)
        bend = (
            (value.conj() * moments[..., 1 + dimensions :])
            .sum(axis=1)
            .reshape(-1, dimensions, dimensions)
        )
        curvature = -2 * (bend + slope.conj().swapaxes(1, 2) @ slope).real
        if dimensions == 3:
            flat = np.eye(3) - points[:, :, None] * points[:, None]
            gradient = (flat @ gradient[..., None])[..., 0]
            curvature = flat @ curvature @ flat + (np.eye(3) - flat) * abs(curvature).max()
        # Taking each curvature's size makes the step go uphill from a saddle too.
        bends, axes = np.linalg.eigh(curvature)
        along = (gradient[:, None] @ axes)[:, 0] / np.maximum(abs(bends), 1e-30)
        steps = (axes @ along[..., None])[..., 0]
        lengths = sky.in_beamwidths(steps)
        points += steps / np.maximum(1, lengths / _LONGEST_STEP_BEAMWIDTHS)[:, None]
        if dimensions == 3 or sky.elevation_deg is not None:
            points = sky.confine(points)
        if lengths.max() < 1e-6:
            break
    return points, heights
