"""Where to start one more source: the peaks of what a fit leaves over."""

import numpy as np

from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.near_field import NearFieldManifold

# Starts that are nearer than this end in the same place.
_APART_BEAMWIDTHS = 0.45
# Keeps the scan finite on a known source, where nothing of a steering vector is new.
_LEAST_NEW = 0.1


def residual_peaks(
    fit: SubspaceFit, spiked: SpikedModel, test: SourceTest, count: int = 1
) -> tuple[np.ndarray, float]:
    """About `count` points at which one more source would gain most, and about how much."""
    manifold, moving = fit.manifold, fit.weighted_subspace.moving
    if moving:
        rows = _lasting_rows(fit, spiked)
    else:
        rows = fit.residuals[0] / np.sqrt(test.observed_variances(fit))[:, None]
    # Beside a known source, only the part of a steering vector that is new can help.
    known = np.linalg.qr(manifold.steering(fit.points).T)[0].T
    new = 1 + _LEAST_NEW - manifold.beam_power(known)
    points, heights = manifold.grid.peaks(manifold.beam_power(rows) / new, count)
    gain = float(heights.max(initial=0))
    if not len(points):  # Nothing at all is left over.
        points = manifold.grid.points[:1, 0]
    if len(rows) > 1 and not moving:
        # The many weak eigenvectors that a poor array raises must not outvote a strong one.
        loudest = rows[np.argmax(fit.leftovers * spiked.snrs), None]
        own, heights = manifold.grid.peaks(manifold.beam_power(loudest) / new, 1)
        if len(own) and manifold.separations(points, own).min() > _APART_BEAMWIDTHS:
            points = np.vstack([own, points])
        gain = max(gain, float(heights.max(initial=0)) + test.head_start)
    if isinstance(manifold, NearFieldManifold):
        points = manifold.focus(rows, points[0])[None]
        gain += float((abs(manifold.steering(points).conj() @ rows.T) ** 2).sum())
    return manifold.confine(points), gain


def _lasting_rows(fit: SubspaceFit, spiked: SpikedModel) -> np.ndarray:
    """A moving fit's residual, summed over the window along each vector's waveform.

    A missing source is in the vectors, and so adds up in these few rows.
    """
    data = fit.weighted_subspace
    total, pairs = data.covariances.sum(axis=0), len(data.vectors)
    powers, axes = np.linalg.eigh(total)
    whitening = axes / np.sqrt(np.maximum(powers, 1e-15 * powers[-1] + 1e-300))
    # The fit makes up for what a weak eigenvector has lost, which would raise its noise as well.
    whitening *= spiked.kept[:, None]
    waves = fit.manifold.steering(fit.paths.reshape(-1, fit.paths.shape[2]))
    parts = (fit.amplitudes @ data.covariances).reshape(-1, pairs)
    return (total @ whitening).T @ data.vectors - (parts @ whitening).T @ waves
