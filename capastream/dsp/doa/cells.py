"""The data of a fit: in each cell, some unit vectors whose errors are known.

A cell is one frequency bin over the whole window or, for sources that move, over one sub-window.
Behind a combiner or with pilots, it is one look.
Its rows are eigenvectors, followed by the window's mean and the prescreen's beams.

In the spiked covariance model, a signal of ℓ times the noise has the sample eigenvalue
(1 + ℓ)(1 + c/ℓ), where c = N/T. Its eigenvector has the error variance 1/w in each dimension, with
w = Tℓ(ℓ + c)/(ℓ + 1). Paul, "Asymptotics of sample eigenstructure for a large dimensional spiked
covariance model" (2007).
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Self

import numpy as np

from capastream.dsp.doa.leakage import leakage_rows, without_mean
from capastream.dsp.manifold.manifold import Manifold, unit_rows
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.subspace import Beams, Subspace

UNUSED, SIGNAL, WEAK, MEAN, BEAM, LONE_SNAPSHOT = range(6)
"""Kinds of row. A `SIGNAL` is over the eigenvalue threshold, and a `WEAK` eigenvector is not."""
# A waveform is not impulsive if its power fills this share of the sub-windows.
_LASTING = 0.4
# A source needs so many times the excess of a sub-window's noise edge to pass it in most of them.
_EDGE_MARGIN = 2.0
_BY_CELL = "bins", "vectors", "kinds", "weights", "powers", "activity", "moments"


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The cells of one or more `groups`, each with equally many. A group is one signal."""

    manifold: Manifold
    groups: int = 1
    bins: np.ndarray
    """(cells,)"""
    vectors: np.ndarray
    """(cells, rows, K)"""
    kinds: np.ndarray
    weights: np.ndarray
    powers: np.ndarray
    """(cells, rows) each: the w, and the power over the noise, as a mean over the whole window."""
    activity: np.ndarray
    """(cells, sub-windows or 1, rows, rows): the covariance that those powers are the sum of."""
    moments: np.ndarray
    """(cells, 2 or 0, rows, rows): the same, weighted by the offset in Hz and by its square."""
    times: np.ndarray | None = None
    """(cells,): each one's centre in windows from the window's, where cells are sub-windows."""
    beams: Beams | None = None
    truncated: bool = False
    """Whether there are more eigenvalues than sources can be, and so perhaps more than rows."""
    are_looks: bool = False
    """Whether they are parts of one narrowband window, each with its own view of every source."""

    def of_bins(self, bins: np.ndarray) -> Self:
        """The (groups, cells) `bins` alone, from cells that are all the bins."""
        rows = max(1, int(self.kinds[bins].any(axis=(0, 1)).nonzero()[0].max(initial=0)) + 1)
        parts = {name: getattr(self, name)[bins.ravel()] for name in _BY_CELL}
        for name in ("vectors", "kinds", "weights", "powers"):
            parts[name] = np.ascontiguousarray(parts[name][:, :rows])
        for name in ("activity", "moments"):
            parts[name] = parts[name][..., :rows, :rows]
        return dataclasses.replace(self, groups=len(bins), **parts)

    def loaded(self, errors: np.ndarray) -> Self:
        """Whitened for the noise and the array's error together, which is diagonal loading.

        An error on a wave x comes before the whitening T, so the vector u ∝ T x has the error
        covariance I/w + `errors` ‖x‖² T Tᴴ. Each cell must be a whole bin.
        """
        manifold, cells = self.manifold, np.arange(len(self.bins))
        assert manifold.transforms is not None
        every = np.broadcast_to(
            manifold.transforms, (len(manifold.scales), *manifold.transforms.shape[1:])
        ).copy()
        gains, axes = np.linalg.eigh(every[self.bins] @ every[self.bins].conj().swapaxes(1, 2))
        parts, best = self.vectors @ axes.conj(), (cells, self.weights.argmax(axis=1))
        sizes = (abs(parts[best]) ** 2 / np.maximum(gains, 1e-9)).sum(axis=1)
        scales = (1 + (self.weights[best] * errors * sizes)[:, None] * gains) ** -0.5
        every[self.bins] = scales[..., None] * axes.conj().swapaxes(1, 2) @ every[self.bins]
        parts *= scales[:, None]
        loaded = Manifold(manifold.scans, manifold.response, every, manifold.scales)
        return dataclasses.replace(
            self,
            manifold=loaded.with_wavefronts(manifold.wavefronts),
            vectors=unit_rows(parts),
            weights=self.weights * np.vecdot(parts, parts).real,
        )

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """(cells, ...) as (groups, cells in each, ...)."""
        return values.reshape(self.groups, len(values) // self.groups, *values.shape[1:])

    @cached_property
    def noise(self) -> np.ndarray:
        """(cells, rows): each vector's error variance in one dimension."""
        return 1 / np.maximum(self.weights, 1e-30)

    @cached_property
    def kinds_present(self) -> set[int]:
        return set(self.kinds.ravel().tolist())

    @cached_property
    def ranks(self) -> np.ndarray:
        return np.asarray((self.kinds == SIGNAL).sum(axis=1))

    @cached_property
    def rank(self) -> int:
        """The highest of those."""
        return int(max(self.ranks.tolist()))

    @cached_property
    def lasting(self) -> np.ndarray:
        """(cells, rows): whether it fills enough of the window to be more than impulses."""
        powers = self.activity.diagonal(0, 2, 3).real
        filled = self.powers**2 >= _LASTING * powers.shape[1] * (powers**2).sum(axis=1)
        return np.asarray(filled & (self.kinds != LONE_SNAPSHOT))

    @cached_property
    def scales(self) -> np.ndarray:
        """(groups,): each one's highest frequency, over the array's."""
        scales = self.by_group(self.manifold.scales[self.bins])
        return np.asarray(scales[:, 0].copy() if self.is_narrow else scales.max(axis=1))

    @cached_property
    def is_narrow(self) -> bool:
        """Whether each group is one bin."""
        return bool(self.bins[0] == self.bins[len(self.bins) // self.groups - 1])

    @cached_property
    def capacities(self) -> np.ndarray:
        """The most sources in each cell. Across a band, sources can outnumber the nodes, so a
        bin holds one for each eigenvalue, and a coherent one if enough is left to test it by."""
        channels = self.manifold.channels
        if self.is_narrow:
            return np.full(len(self.bins), channels - 1)
        if self.are_looks:  # A source that a look misses must not take its last spare dimensions.
            return np.asarray(np.maximum(self.ranks, max(channels - 2, 1)))
        with_echo = np.minimum(self.ranks + 1, channels - 3)
        return np.asarray(np.maximum(np.maximum(self.ranks, with_echo), 1))

    @cached_property
    def angle_cost(self) -> float:
        """The complex dimensions of each cell that fitting a direction uses up.

        Bins that steer alike repeat each other, and those that do not share the cost.
        """
        sky, looks = self.manifold.sky, 1.0
        if self.are_looks:
            looks = len(self.bins)
        elif not self.is_narrow:
            span = np.ptp(self.manifold.scales[self.bins]) * np.ptp(sky.phases, axis=1).max()
            looks = min(1 + span / math.pi, len(set(self.bins.tolist())))
        return float((min(2, sky.dimensions) - sky.fixed_elevation) / 2 / looks)


def window_cells(subspace: Subspace, manifold: Manifold, remove_dc: bool) -> Cells:
    """One for each bin."""
    if subspace.looks is not None and subspace.looks.pilots is not None:
        return _pilot_cells(subspace, manifold)
    mean = None
    if remove_dc:
        subspace, mean = without_mean(subspace, manifold)
    (bins, rows, _), snapshots = subspace.vectors.shape, subspace.snapshots[:, None]
    levels = subspace.values[:, :rows] / subspace.noise[:, None]
    order = np.arange(rows)
    kinds = WEAK * (order < _least_rows(subspace, manifold))
    kinds = np.where(order < subspace.ranks[:, None], SIGNAL, kinds)
    if subspace.looks is None and min(subspace.snapshots.tolist()) < 2:
        kinds = np.where(snapshots < 2, LONE_SNAPSHOT * (order == 0), kinds)
    if subspace.band is not None or subspace.pseudo is not None:
        kinds[leakage_rows(subspace, manifold.channels)] = UNUSED
    powers = np.maximum(levels - 1, 1e-3) * (kinds != UNUSED)
    ratios = manifold.channels / snapshots
    snrs, sizes = _snrs(levels, ratios), np.sqrt(powers)
    scale = (sizes[:, :, None] * sizes[:, None])[:, None]
    moments = np.empty((bins, 0, rows, rows), complex)
    if subspace.band is not None and subspace.band.moments is not None:
        moments = subspace.band.moments * scale
    cells = Cells(
        manifold=manifold,
        bins=np.arange(bins),
        vectors=np.ascontiguousarray(subspace.vectors),
        kinds=kinds,
        weights=snapshots * snrs * (snrs + ratios) / (snrs + 1) * (kinds != UNUSED),
        powers=powers,
        activity=subspace.shares * scale,
        moments=moments,
        beams=subspace.beams,
        truncated=max(subspace.ranks.tolist()) > subspace.max_sources,
        are_looks=subspace.looks is not None,
    )
    if mean is None and subspace.beams is None:
        return cells
    count, portions = subspace.snapshots[0], _portions(subspace)
    if mean is not None:
        power = np.vdot(mean, mean).real / subspace.noise
        cells = _with_rows(cells, MEAN, mean[None], count * power, power, portions)
    if subspace.beams is not None and len(snrs := subspace.beams.snrs):
        energies = np.vecdot(beams := subspace.beams.rows, beams).real
        # This makes the fit's gain twice the beam's own log-likelihood ratio, T(ℓ − ln(1 + ℓ)).
        weights = count * energies * 2 * (snrs - np.log1p(snrs)) / snrs**2
        cells = _with_rows(cells, BEAM, beams, weights, energies / snrs, portions)
    return cells


def _pilot_cells(subspace: Subspace, manifold: Manifold) -> Cells:
    """A channel vector is a least-squares estimate, so its weight is its energy over the noise."""
    levels, snapshots = subspace.values / subspace.noise[:, None], subspace.snapshots[:, None]
    powers = np.maximum(levels - manifold.channels / snapshots, levels / manifold.channels)
    return Cells(
        manifold=manifold,
        bins=np.arange(len(levels)),
        vectors=np.ascontiguousarray(subspace.vectors),
        kinds=np.full(levels.shape, SIGNAL),
        weights=levels * snapshots,
        powers=powers,
        activity=subspace.shares * powers[..., None, None],
        moments=np.empty((len(levels), 0, 1, 1), complex),
        are_looks=True,
    )


def subwindow_cells(whole: Cells, subspace: Subspace, moving: bool) -> Cells | None:
    """One for each sub-window of each of a group's bins, if those have the lower rank
    or a source is known to be `moving`.

    A moving source raises several of the window's eigenvalues, but one in a sub-window.
    """
    if subspace.looks is not None:  # They are short already, unless no source moves.
        times = subspace.looks.times[whole.bins]
        is_spread = len(times) >= 3 and np.ptp(times) > 0.5
        return dataclasses.replace(whole, times=times) if is_spread else None
    portions, rows = _portions(subspace), whole.rank
    if rows < 2 or np.count_nonzero(portions) < 3:
        return None
    rows = int(np.flatnonzero((whole.kinds == SIGNAL).any(axis=0))[-1]) + 1
    activity = whole.activity[..., :rows, :rows]
    if not moving and not _covary(activity, subspace.snapshots.min()).any():
        return None
    signal, snapshots = whole.kinds[:, :rows] == SIGNAL, subspace.snapshots[whole.bins, None, None]
    ratios, filled = whole.manifold.channels / snapshots, np.maximum(portions, 1e-30)[:, None]
    # An eigenvector has fitted some of the noise, so that its own holds (1 + c/ℓ)² times as much.
    levels = 1 + whole.powers[:, None, :rows]
    noise = 1 + ratios / _snrs(levels, ratios)
    # The largest eigenvalue that noise gives a sub-window within these few dimensions.
    edges = (1 + np.sqrt((rows + 1) / (snapshots * filled))) ** 2
    extra = np.asarray((whole.kinds > WEAK).any(axis=0))
    if not whole.moments.shape[1] and len(whole.bins) == 1:
        # A source too faint to pass that noise edge reliably keeps the whole window's eigenvector.
        faint = signal[0] & ((levels / noise**2)[0, 0] - 1 < _EDGE_MARGIN * (edges.min() - 1))
        if faint.any():
            faint &= ~_covary(activity, subspace.snapshots.min())[0]
            signal, extra[:rows] = signal & ~faint, extra[:rows] | faint
    sizes = signal[:, None] * np.sqrt(levels / np.maximum(levels - 1, 1e-3)) / noise
    covariances = activity * (sizes[..., None] * sizes[:, :, None])
    values, axes = np.linalg.eigh(covariances / filled[..., None])
    # A source moves within a sub-window too, which raises a second eigenvalue there. Its
    # eigenvector holds nine times as much power over that sub-window and the two beside it.
    means = _means_of_three(tuple(subspace.counts))
    around = (means @ covariances.reshape(*covariances.shape[:2], -1)).reshape(covariances.shape)
    used = values > edges + RELATED * np.maximum(
        (axes.conj() * (around @ axes)).real.sum(axis=2) - 1, 0
    )
    ranks = used.sum(axis=2)
    kept = max(1, int(ranks.max()))
    order = (-values * used).argsort(axis=2, kind="stable")[..., :kept]
    chosen = *np.indices((*ranks.shape, 1), sparse=True)[:2], order
    snrs, used = values[chosen] - 1, used[chosen]
    mixes = unit_rows(axes.swapaxes(2, 3)[chosen] * noise[:, :, None])
    fewer = signal.sum(axis=1, keepdims=True) - ranks
    if not ranks.any() or not (moving or fewer[ranks > 0].mean() >= 0.5):
        return None

    def joined(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Each cell has its own eigenvectors, and then the `extra` rows of the whole window."""
        if others.size:
            others = np.broadcast_to(others, (*own.shape[:2], *others.shape[2:]))
            own = np.concatenate([own, others], axis=2)
        return np.ascontiguousarray(own).reshape(ranks.size, *own.shape[2:])

    snrs = snrs * used
    powers = joined(snrs * filled, whole.powers[:, None, extra] * filled)
    weights = snrs**2 / (1 + snrs) * snapshots * filled
    moments = np.empty((ranks.size, 0, *[powers.shape[1]] * 2), complex)
    if whole.moments.shape[1]:  # A row's spectrum is taken to be the same in each sub-window.
        scale = np.sqrt(np.maximum(whole.powers[:, :rows], 1e-3))
        unit = whole.moments[..., :rows, :rows] / (scale[:, :, None] * scale[:, None])[:, None]
        mixed = (mixes * np.sqrt(snrs * filled)[..., None])[:, :, None]
        moments = (mixed.conj() @ unit[:, None] @ mixed.swapaxes(3, 4)).reshape(-1, 2, kept, kept)
    return dataclasses.replace(
        whole,
        bins=whole.bins.repeat(len(portions)),
        vectors=joined(mixes @ whole.vectors[:, None, :rows], whole.vectors[:, None, extra]),
        kinds=joined(SIGNAL * used, whole.kinds[:, None, extra]),
        weights=joined(weights, whole.weights[:, None, extra] * filled),
        powers=powers,
        activity=(powers[:, None] * np.eye(powers.shape[1], dtype=complex))[:, None],
        moments=moments,
        times=np.tile(subwindow_times(subspace), len(whole.bins)),
    )


@lru_cache(maxsize=16)
def _means_of_three(counts: tuple[int, ...]) -> np.ndarray:
    """The matrix that averages over each sub-window and its neighbours, which have such counts."""
    order = np.arange(len(counts))
    beside = abs(order - order.clip(1, len(order) - 2)[:, None]) <= 1
    return np.asarray(beside * sum(counts) / np.maximum(beside @ counts, 1e-30)[:, None])


def _covary(activity: np.ndarray, snapshots: float) -> np.ndarray:
    """Whether each row is coherent with another in the sub-windows, as those of one source are."""
    powers = activity.diagonal(0, 2, 3).real + 1e-30
    shared = (abs(activity) ** 2 / powers[..., None]).sum(axis=1)
    chance = min(4 * powers[0].size / snapshots, RELATED)
    return np.asarray(shared.sum(axis=1) > (1 + chance) * powers.sum(axis=1))


def subwindow_times(subspace: Subspace) -> np.ndarray:
    """Each one's centre, in windows from the window's."""
    if subspace.band is not None:
        return subspace.band.times
    first, length = subspace.edges[0], subspace.edges[-1] - subspace.edges[0]
    return np.array([(a + b - 2 * first) / (2 * length) - 0.5 for a, b in pairwise(subspace.edges)])


def _least_rows(subspace: Subspace, manifold: Manifold) -> int:
    """A band's bins each give their strongest. One bin gives as many as there are sources."""
    if subspace.band is None and subspace.looks is None:
        return subspace.sources or 0
    return int(manifold.channels > 2 or bool(subspace.sources))  # Any vector of two fits a wave.


def _portions(subspace: Subspace) -> np.ndarray:
    return np.array(subspace.counts) / sum(subspace.counts)


def _snrs(levels: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """ℓ, from eigenvalues over the noise and c. Under the threshold, it is taken as √c."""
    excess = np.maximum(levels - 1 - ratios, 2 * np.sqrt(ratios))
    return np.asarray((excess + np.sqrt(np.maximum(excess**2 - 4 * ratios, 0))) / 2)


def _with_rows(
    cells: Cells,
    kind: int,
    vectors: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray,
    portions: np.ndarray,
) -> Cells:
    """More rows for the one bin, as signals that are on throughout."""
    known, powers = cells.kinds.shape[1], np.append(cells.powers, powers)[None]
    activity = np.multiply.outer(portions, np.diag(powers[0]).astype(complex))[None]
    activity[..., :known, :known] = cells.activity
    return dataclasses.replace(
        cells,
        vectors=np.concatenate([cells.vectors, unit_rows(vectors)[None]], axis=1),
        kinds=np.append(cells.kinds, [kind] * len(vectors))[None],
        weights=np.append(cells.weights, weights)[None],
        powers=powers,
        activity=activity,
    )
