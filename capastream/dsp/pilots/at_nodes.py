"""Pilots on an array with a receiver at each node."""

from itertools import pairwise

import numpy as np

from capastream.dsp.covariance.window import Window
from capastream.dsp.doa.cells import subwindow_times
from capastream.dsp.manifold.manifold import unit_rows
from capastream.dsp.pilots.channels import Look, every_regression, whitening_of
from capastream.dsp.pilots.segments import Interference, Regression, Segments
from capastream.dsp.pilots.synchronisation import Synchroniser
from capastream.dsp.subspace.eigensolver import whitened
from capastream.dsp.subspace.subspace import Subspace

# Sub-windows show motion, but each needs a gain of its own. A pilot is fitted in them if it has so
# many times the energy of noise and interference in each, for the variance then grows by 1 %.
_SUBWINDOW_ENERGY = 100
# And if they tell the pilots apart, with this share of the whole window's precision.
_SUBWINDOW_SHARE = 0.9


def looks_at_nodes(
    window: Window, subspace: Subspace, synchroniser: Synchroniser
) -> list[list[Look]]:
    """Each pilot's. Locks and interferers are found within the window's signal `subspace`."""
    assert window.whole is not None
    whole, parts = _segments(window, subspace, _signal_basis(subspace))
    synchroniser.update(whole, subspace.false_alarm)
    long, short = (every_regression(each, synchroniser) for each in (whole, parts))
    is_separable = short.energies.sum(axis=0) >= _SUBWINDOW_SHARE * long.energies[0]
    residual, fitted, used = long.residual, len(synchroniser.found), parts.rows >= 0
    if is_separable[list(synchroniser.found)].all():  # A pilot's own motion is no interferer.
        residual, fitted = np.zeros_like(residual), fitted * len(used)
        residual[0, parts.rows[used]] = short.residual[used]
    interference = Interference.of(residual, whole.counts - fitted)
    # The basis was fitted to the pilots' noise too, so interferers' waves are measured afresh.
    waveforms = unit_rows(interference.whitened(residual)[0].T.conj()).astype(np.complex64)
    noise = subspace.noise_estimate
    waves = unit_rows(whitened(waveforms @ window.whole, noise.gains, noise.decorrelation))
    threshold = subspace.thresholds[0] / subspace.noise[0]
    times, portions = subwindow_times(subspace), parts.counts / parts.counts.sum()
    pooled, apart = (_channels(window, subspace, *each) for each in ((whole, long), (parts, short)))
    dimensions, looks = np.count_nonzero(noise.gains), []
    for pilot, lock in enumerate(synchroniser.locks):
        seen = interference.seen_by(whole.shifted(synchroniser.spectra[pilot], lock), residual)
        is_raised, channel = seen.levels[0] > threshold, pooled[0, pilot]
        errors = waves[is_raised] * np.sqrt(seen.levels[0, is_raised] - 1)[:, None]
        _, sizes, directions = np.linalg.svd(errors, full_matrices=False)
        whitening = whitening_of(channel, directions, 1 + sizes**2, subspace.false_alarm)
        signal = np.linalg.norm(whitening.applied_to(channel) / whitening.scale) ** 2 - dimensions
        if whitening.scale**2 < 0.5:  # Another source, and not the pilot's own, is left in.
            signal /= whitening.left_level
        vectors, energies = channel[None], long.energies[0, pilot] * portions[None]
        is_sent = short.energies[:, pilot] >= 1
        if is_separable[pilot] and is_sent.any() and signal > _SUBWINDOW_ENERGY * len(used):
            vectors, energies = apart[is_sent, pilot], np.diag(short.energies[:, pilot])[is_sent]
        vectors, energies = whitening.applied_to(vectors.T).T, energies * whitening.scale**2
        looks.append(
            [
                Look(vector, own, own @ times / own.sum(), interference=whitening.rows)
                for vector, own in zip(vectors, energies, strict=True)
            ]
        )
    return looks


def _segments(window: Window, subspace: Subspace, basis: np.ndarray) -> tuple[Segments, Segments]:
    """The snapshots in that `basis`: as one segment, and as one for each sub-window."""
    assert window.whole is not None
    noise = subspace.noise_estimate
    filters = basis.conj() if noise.decorrelation is None else basis.conj() @ noise.decorrelation[0]
    filters = filters * noise.gains * subspace.noise[0] ** -0.5
    samples = (window.whole @ filters.T.astype(np.complex64)).astype(complex)
    places = np.where(window.whole.any(axis=1), np.arange(len(samples)), -1)
    lengths = np.diff(window.edges)
    rows = np.full((len(lengths), lengths.max()), -1)
    rows[np.arange(lengths.max()) < lengths[:, None]] = places
    return (
        Segments(samples[None], places[None], window.start),
        Segments(samples[rows] * (rows >= 0)[..., None], rows, window.start),
    )


def _channels(
    window: Window, subspace: Subspace, segments: Segments, fitted: Regression
) -> np.ndarray:
    """(segments, pilots, N): at all nodes, scaled so that noise gives each the variance 1."""
    assert window.whole is not None
    noise, edges = subspace.noise_estimate, [0, len(window.whole)]
    if len(segments.rows) > 1:
        edges = [edge - window.start for edge in window.edges]
    channels = [
        filters[:, : stop - start].astype(np.complex64) @ window.whole[start:stop]
        for filters, (start, stop) in zip(fitted.filters, pairwise(edges), strict=True)
    ]
    sizes = np.sqrt(fitted.energies / subspace.noise[0])[..., None]
    return np.asarray(whitened(np.array(channels), noise.gains, noise.decorrelation) * sizes)


def _signal_basis(subspace: Subspace) -> np.ndarray:
    """Orthonormal rows: the eigenvectors, and the prescreen's beams under their threshold."""
    rows = subspace.vectors[0, : max(1, subspace.ranks[0])]
    if subspace.beams is not None and len(subspace.beams.snrs):
        rows = np.vstack([rows, subspace.beams.rows])
    if not len(rows):  # Any one dimension then stands for the noise.
        rows = subspace.noise_estimate.response[None].astype(complex)
    return np.asarray(np.linalg.qr(rows.T)[0].T)
