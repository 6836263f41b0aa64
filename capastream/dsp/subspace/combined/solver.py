"""Each look's signal subspace, over one noise level that all looks share."""

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.covariance.window import SUBWINDOWS, Window
from capastream.dsp.subspace.combined.ambient import with_ambient_whitened
from capastream.dsp.subspace.combined.floors import pooled_floors
from capastream.dsp.subspace.combined.looks import Looks
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, usable


def solve_looks(
    window: Window, array: Array, live: np.ndarray, request: Request, remove_dc: bool, learns: bool
) -> tuple[Looks, Eigenpairs]:
    """A pattern's dwells are one look, unless sources move between them. Then each sub-window has
    its own, which costs weak sources some sensitivity. `learns` allows for ambient noise."""
    assert array.chains is not None
    parts = window.subwindow_indices
    for cut in (None, parts):
        given = Looks.of(window, array.chains, live, cut)
        given = given.without_offsets(request.false_alarm) if remove_dc else given
        ranks = pooled_floors(given, request).ranks
        looks = given.without_motion(ranks)
        floors = pooled_floors(looks, request)
        spans = np.ptp(np.where(looks.rows < 0, looks.rows[:, :1], looks.rows), axis=1)
        is_long = spans > 2 * looks.length / SUBWINDOWS
        before, after = (each.eigenpairs[0] - floors.noise[:, None] for each in (given, looks))
        halved = (2 * after < before) & (np.arange(before.shape[1]) < ranks[:, None])
        if not is_long.any() or halved[is_long].any(axis=1).mean() < 0.5:
            break
    if learns:
        looks = with_ambient_whitened(looks, array, request)
        floors = pooled_floors(looks, request)
    values, vectors = looks.eigenpairs
    vectors = vectors[:, : request.rows(max(1, floors.ranks.max()), values.shape[1])]
    energies = looks.counts[:, None] * usable(values)[:, : vectors.shape[1]]
    waveforms = looks.samples @ vectors.conj().mT / np.sqrt(energies)[:, None]
    within = parts[looks.rows][:, None] == np.arange(len(window.counts))[:, None]
    shares = (waveforms.mT[:, None] * within[:, :, None]) @ waveforms.conj()[:, None]
    return looks, Eigenpairs(values, vectors, shares, floors)
