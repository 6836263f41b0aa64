"""Each look's signal subspace, over one noise level that all looks share."""

import numpy as np

from capastream.arrays.chains import Chains
from capastream.dsp.covariance.window import SUBWINDOWS, Window
from capastream.dsp.noise.floor import DYNAMIC_RANGE, NoiseFloors, tracy_widom_threshold
from capastream.dsp.subspace.combined.looks import Looks
from capastream.dsp.subspace.eigensolver import Eigenpairs, Request, usable

_NOISE_STEPS = 5


def solve_looks(
    window: Window, chains: Chains, live: np.ndarray, request: Request, remove_dc: bool
) -> tuple[Looks, Eigenpairs]:
    """A pattern's dwells are one look, unless sources move between them. Then each sub-window has
    its own, which costs weak sources some sensitivity."""
    parts = np.arange(len(window.counts)).repeat(np.diff(window.edges))
    for cut in (None, parts):
        given = Looks.of(window, chains, live, cut)
        given = given.without_offsets(request.false_alarm) if remove_dc else given
        ranks = pooled_floors(given, request).ranks
        looks = given.without_motion(ranks)
        floors = pooled_floors(looks, request)
        spans = np.ptp(np.where(looks.rows < 0, looks.rows[:, :1], looks.rows), axis=1)
        is_long = spans.mean() > 2 * looks.length / SUBWINDOWS
        before, after = (each.eigenpairs[0] - floors.noise[:, None] for each in (given, looks))
        halved = (2 * after < before) & (np.arange(before.shape[1]) < ranks[:, None])
        if not (is_long and halved.any(axis=1).mean() >= 0.5):
            break
    values, vectors = looks.eigenpairs
    vectors = vectors[:, : request.rows(max(1, floors.ranks.max()), values.shape[1])]
    energies = looks.counts[:, None] * usable(values)[:, : vectors.shape[1]]
    waveforms = looks.samples @ vectors.conj().mT / np.sqrt(energies)[:, None]
    within = parts[looks.rows][:, None] == np.arange(len(window.counts))[:, None]
    shares = (waveforms.mT[:, None] * within[:, :, None]) @ waveforms.conj()[:, None]
    return looks, Eigenpairs(values, vectors, shares, floors)


def pooled_floors(looks: Looks, request: Request) -> NoiseFloors:
    """The noise level is the mean of all looks' eigenvalues under their Tracy-Widom thresholds.

    That is iterated from below. Where no look is long enough to tell noise from signal, it is an
    upper limit.
    """
    values, counts, dimensions = looks.eigenpairs[0], looks.counts, looks.dimensions
    factors = np.array(
        [
            tracy_widom_threshold(size, count, request.false_alarm / len(counts))
            for size, count in zip(dimensions.tolist(), counts.tolist(), strict=True)
        ]
    )
    least = values[np.arange(len(values)), np.minimum(dimensions, counts.astype(int)) - 1]
    noise, rounding = float(np.median(least)), DYNAMIC_RANGE * values[:, 0] + 1e-300
    for _ in range(_NOISE_STEPS):
        thresholds = np.maximum(noise * factors, rounding)
        is_signal = values > thresholds[:, None]
        ranks = is_signal.sum(axis=1)
        # Each eigenpair removed takes one row and one column's worth of noise with it.
        if freedom := (counts - ranks) @ (dimensions - ranks):
            noise = float(counts @ (values * ~is_signal).sum(axis=1) / freedom)
    ranks = np.minimum(ranks, np.minimum(dimensions - 1, request.cap))
    levels = np.full(len(counts), max(noise, rounding.max() / 100))
    return NoiseFloors(ranks, levels, thresholds, counts)
