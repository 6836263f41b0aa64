"""Pilots on an array with a receiver at each node."""

import numpy as np

from capastream.dsp.covariance.window import Window
from capastream.dsp.pilots.channels import Look, every_regression, whitening_of
from capastream.dsp.pilots.segments import Interference, Segments
from capastream.dsp.pilots.synchronisation import Synchroniser
from capastream.dsp.subspace.eigensolver import whitened
from capastream.dsp.subspace.subspace import Subspace

# Sub-windows show motion, but each needs a gain of its own. A pilot is fitted in them if it has so
# many times the noise's energy in each, for the variance then grows by 1 % or less.
_SUBWINDOW_ENERGY = 100
# And if they tell the pilots apart, with this share of the whole window's precision.
_SUBWINDOW_SHARE = 0.9


def looks_at_nodes(
    window: Window, subspace: Subspace, synchroniser: Synchroniser
) -> list[list[Look]]:
    """Each pilot's. Locks and interferers are found within the window's signal `subspace`."""
    assert window.whole is not None
    noise, scale = subspace.noise_estimate, subspace.noise[0] ** -0.5

    def white(rows: np.ndarray) -> np.ndarray:
        return np.asarray(whitened(rows, noise.gains, noise.decorrelation) * scale)

    basis = _signal_basis(subspace)
    to_basis = (
        basis.conj() if noise.decorrelation is None else basis.conj() @ noise.decorrelation[0]
    )
    samples = window.whole @ (to_basis * noise.gains * scale).T.astype(np.complex64)
    places = np.where(window.whole.any(axis=1), np.arange(len(samples)), -1)
    whole = Segments(samples[None].astype(complex), places[None], window.start)
    synchroniser.update(whole, subspace.false_alarm)
    rows = _by_subwindow(places, window)
    parts = Segments(whole.samples[0, rows] * (rows >= 0)[..., None], rows, window.start)
    long, short = (every_regression(each, synchroniser) for each in (whole, parts))
    is_separable = short.energies.sum(axis=0) >= _SUBWINDOW_SHARE * long.energies[0]
    residual, fitted = long.residual, len(synchroniser.found)
    if is_separable[list(synchroniser.found)].all():  # A pilot's own motion is no interferer.
        residual, fitted = np.zeros_like(residual), fitted * len(rows)
        residual[0, rows[rows >= 0]] = short.residual[rows >= 0]
    interference = Interference.of(residual, whole.counts - fitted)
    times = ((rows + 0.5) * (rows >= 0)).sum(axis=1) / np.maximum(parts.counts, 1)
    times, portions = times / len(places) - 0.5, parts.counts / parts.counts.sum()
    channels, looks = white(long.filters[0].astype(np.complex64) @ window.whole), []
    for pilot, lock in enumerate(synchroniser.locks):
        seen = interference.seen_by(whole.shifted(synchroniser.spectra[pilot], lock), residual)
        is_raised = seen.levels[0] > 1
        errors = seen.vectors[0, is_raised] @ basis, seen.levels[0, is_raised], subspace.false_alarm
        energy = long.energies[0, pilot]
        vector, nulls = whitening_of(channels[pilot] * energy**0.5, *errors)
        looks.append([Look(vector, energy * portions, portions @ times, interference=nulls)])
        signal = np.vdot(vector, vector).real - np.count_nonzero(noise.gains)
        if is_separable[pilot] and signal > _SUBWINDOW_ENERGY * len(rows):
            looks[-1] = []
            for part, energy in enumerate(short.energies[:, pilot].tolist()):
                used = rows[part] >= 0
                if energy >= 1:
                    snapshots = window.whole[rows[part, used]]
                    channel = white(short.filters[part, pilot, used][None] @ snapshots)[0]
                    vector, nulls = whitening_of(channel * energy**0.5, *errors)
                    energies = energy * np.eye(len(rows))[part]
                    looks[-1].append(Look(vector, energies, times[part], interference=nulls))
    return looks


def _signal_basis(subspace: Subspace) -> np.ndarray:
    """Orthonormal rows: the eigenvectors, and the prescreen's beams under their threshold."""
    rows = subspace.vectors[0, : max(1, subspace.ranks[0])]
    if subspace.beams is not None and len(subspace.beams.snrs):
        rows = np.vstack([rows, subspace.beams.rows])
    if not len(rows):  # Any one dimension then stands for the noise.
        rows = subspace.noise_estimate.response[None].astype(complex)
    return np.asarray(np.linalg.qr(rows.T)[0].T)


def _by_subwindow(places: np.ndarray, window: Window) -> np.ndarray:
    lengths = np.diff(window.edges)
    rows = np.full((len(lengths), lengths.max()), -1)
    rows[np.arange(lengths.max()) < lengths[:, None]] = places
    return rows
