"""From the frames of many bins to each one's leading eigenvectors, all at once."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.spiked_model import spiked_theory
from capastream.dsp.subspace.decomposition import DecompositionSettings
from capastream.dsp.subspace.model_order import ranks_above_edge
from capastream.dsp.wideband.bin_noise import NoiseMemory, learn_noise
from capastream.dsp.wideband.bins import DYNAMIC_RANGE, Bins
from capastream.dsp.wideband.coverage import delay_spread

_DENSE_NODES = 64
# Zeros after a waveform, so that its two ends do not meet in its spectrum.
_PADDING = 16
_FIRST_COLUMNS, _MAX_POWER_STEPS = 6, 10
# Steps end once the eigenvalues grow by less than this share of the noise's highest.
_SETTLED = 0.05
# A vector with more than this share at one node of a large array is that node's noise.
_MOST_LEVERAGE = 0.3
# A vector is a stronger one's smear if this share of its waveform follows from that one's.
_SMEARED = 0.25
# A source that moves a beamwidth in a window smears this share of its power.
_MOST_MOTION = 0.3


@dataclass(frozen=True)
class Gathered:
    """Bins of the filter bank, in runs that each make one bin of the fit."""

    frames: np.ndarray
    """(bank bins, frames, N), after the array's own whitening."""
    good: np.ndarray
    """Which frames are."""
    frequencies: np.ndarray
    leakage: np.ndarray
    starts: np.ndarray
    """Where each run begins."""
    signals: np.ndarray
    """The signal that each run belongs to."""
    spacing: float
    oversampling: int
    fill: float
    """The share of the window that lies between the first frame and the last."""

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.frames))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Over each run, along the first axis."""
        if len(self.starts) == len(values):
            return values
        return (np.add.reduceat(values, self.starts).T / self.lengths).T

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The reverse: each run's value for all its bins."""
        return values.repeat(self.lengths, axis=0)


class _Pairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    """(bins, pairs, N)"""
    traces: np.ndarray
    factors: np.ndarray
    """What evens out each node's noise."""
    decorrelation: np.ndarray | None
    doubt: np.ndarray | float = 0.0
    """The signal-to-noise ratio that the array's error can make of learned noise."""


def decompose(
    data: Gathered,
    array: Array,
    gains: np.ndarray,
    settings: DecompositionSettings,
    memory: NoiseMemory,
) -> Bins:
    """`gains` are those that the frames were whitened by: zero for a node that is left out."""
    nodes, frequencies = int(np.count_nonzero(gains)), data.means(data.frequencies)
    snapshots = data.lengths * (1 + (data.good.sum() - 1) / data.oversampling)
    if array.nodes <= _DENSE_NODES:
        pairs = _dense_pairs(
            data, array, gains, snapshots, memory if settings.level_noise else None
        )
    else:
        pairs = _iterated_pairs(data, array, gains, snapshots, settings)
    chance, most = settings.false_alarm / len(snapshots), settings.max_sources + 2
    values = np.maximum(pairs.values[:, :most], 0)
    ranks = ranks_above_edge(values, pairs.traces, nodes, snapshots, chance)
    # What leaks in from other frequencies has their steering, and would point the wrong way.
    leakage = 2 * data.means(data.leakage)
    ranks = np.minimum(ranks, (values > (leakage + DYNAMIC_RANGE * values[:, 0])[:, None]).sum(1))
    taken = np.maximum(ranks, 1)
    used = np.arange(taken.max()) < taken[:, None]
    values, vectors = values[:, : taken.max()], pairs.vectors[:, : taken.max()]
    noise = (pairs.traces - (values * used).sum(axis=1)) / (nodes - taken)
    noise *= snapshots / np.maximum(snapshots - taken, 0.5)
    noise = np.maximum(noise, DYNAMIC_RANGE / nodes * values[:, 0] + 1e-300)
    shows = leakage > noise * np.sqrt(nodes / snapshots) / 2
    used[:, 0] &= (values[:, 0] > 0) & ((values[:, 0] > noise + leakage) | ~shows)
    moments = _moments(data, pairs, vectors) / noise[:, None, None, None]
    used &= ~_smeared(moments, snapshots, delay_spread(array))
    table = np.array(
        [
            spiked_theory(levels, nodes, count)
            for levels, count in zip(values / noise[:, None], snapshots.tolist(), strict=True)
        ]
    )
    # Under the edge no eigenvalue shows a strength, but bins together reach well below it.
    edges = np.sqrt(nodes / snapshots)
    used &= table[:, 4] > ((pairs.doubt + edges) * (pairs.doubt > edges / 4))[:, None]
    ranks = np.minimum(ranks, used.sum(axis=1))
    bins, order = np.arange(len(used))[:, None], np.argsort(~used, axis=1, kind="stable")
    used = used[bins, order]
    moments = np.take_along_axis(moments, order[:, None, :, None], axis=2)
    return Bins(
        signals=data.signals,
        frequencies=frequencies,
        widths=data.lengths * data.spacing,
        noise=noise,
        snapshots=snapshots,
        ranks=ranks,
        vectors=(vectors[bins, order] * used[..., None]).astype(complex),
        snrs=table[:, 4][bins, order] * used,
        weights=table[:, 1][bins, order] * used,
        moments=np.take_along_axis(moments, order[:, None, None], axis=3),
        decorrelation=pairs.decorrelation,
        response=gains * pairs.factors,
        spacing=data.spacing,
    )


def _dense_pairs(
    data: Gathered,
    array: Array,
    gains: np.ndarray,
    snapshots: np.ndarray,
    memory: NoiseMemory | None,
) -> _Pairs:
    """With no `memory`, the noise is taken as stated."""
    sums = data.frames.swapaxes(1, 2) @ data.frames.conj()
    covariances, live = data.means(sums.astype(complex)) / data.good.sum(), gains > 0
    factors, decorrelation, doubt = np.ones(len(gains)), None, np.zeros(len(snapshots))
    among: Any = (slice(None), *np.ix_(live, live))
    if array.noise_model.correlation is not None:
        decorrelation = np.tile(array.noise_model.decorrelation(live), (len(snapshots), 1, 1))
    elif memory is not None and live.sum() <= snapshots.min() / 2:
        frequencies = data.means(data.frequencies)
        learned = memory.learned(
            gains, lambda: learn_noise(covariances[among], snapshots, frequencies, array, gains)
        )
        factors[live] = learned.levels**-0.5
        covariances *= np.outer(factors, factors)
        if learned.decorrelation is not None:
            decorrelation = np.zeros(covariances.shape)
            decorrelation[among] = learned.decorrelation
            doubt[:] = learned.doubt
    if decorrelation is not None:
        covariances = decorrelation @ covariances @ decorrelation
    values, columns = np.linalg.eigh(covariances)
    vectors = columns[..., ::-1].swapaxes(1, 2)
    return _Pairs(values[:, ::-1], vectors, values.sum(axis=1), factors, decorrelation, doubt)


def _iterated_pairs(
    data: Gathered,
    array: Array,
    gains: np.ndarray,
    snapshots: np.ndarray,
    settings: DecompositionSettings,
) -> _Pairs:
    """By block power steps, which never form a covariance."""
    frames, live, decorrelation = data.frames, gains > 0, None
    nodes, factors = int(live.sum()), np.ones(len(gains))
    if array.noise_model.correlation is not None:
        matrix = array.noise_model.decorrelation(live)
        frames = frames @ matrix.T.astype(np.complex64)
        decorrelation = np.tile(matrix, (len(snapshots), 1, 1))
    parts = frames.view(np.float32)
    powers = np.einsum("bfn,bfn->bn", parts, parts).reshape(len(frames), -1, 2).sum(axis=2)
    powers = data.means(powers.astype(float)) / data.good.sum()
    columns, judged = _FIRST_COLUMNS, decorrelation is not None or not settings.level_noise
    while True:
        traces = powers @ factors**2
        values, vectors = _leading(data, frames, columns, factors, traces, snapshots)
        ranks = ranks_above_edge(values, traces, nodes, snapshots, settings.false_alarm)
        if not judged:
            judged, levels = True, _levels(powers, values, vectors, ranks, snapshots, live)
            if levels is not None:
                factors = levels**-0.5
                continue
        if ranks.max() < columns - 1 or columns >= settings.max_sources + 2:
            return _Pairs(values, vectors, traces, factors, decorrelation)
        columns = min(3 * columns, settings.max_sources + 2)


def _leading(
    data: Gathered,
    frames: np.ndarray,
    columns: int,
    factors: np.ndarray,
    traces: np.ndarray,
    snapshots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    nodes, count, scales = len(factors), data.good.sum(), factors.astype(np.float32)
    mixes = np.random.default_rng(0).standard_normal((len(frames), columns, frames.shape[1]))
    products, before = data.means(mixes.astype(np.complex64) @ frames) * scales, np.zeros(1)
    for _ in range(_MAX_POWER_STEPS):
        basis = np.linalg.qr(products.swapaxes(1, 2))[0].astype(np.complex64)
        waveforms = (frames @ data.spread(basis.conj() * scales[:, None])).swapaxes(1, 2)
        small = data.means((waveforms @ waveforms.conj().swapaxes(1, 2)).astype(complex))
        values, turns = np.linalg.eigh(small / count)
        noise = np.maximum(traces - values.sum(axis=1), DYNAMIC_RANGE * traces) / (nodes - columns)
        edges = (noise * (1 + np.sqrt(nodes / snapshots)) ** 2)[:, None]
        # The strongest may yet climb over the edge. Noise under it need not settle.
        watched = values > edges
        watched[:, -1] = True
        if np.mean(((values - before) * watched / (edges + 1e-300)).max(axis=1)) < _SETTLED:
            break
        # With the noise's eigenvalues centred on zero, the signal's gain on them fastest.
        products = data.means(waveforms.conj() @ frames) * (scales / np.float32(count))
        products = products - (edges / 2).astype(np.float32)[..., None] * basis.swapaxes(1, 2)
        before = values
    return values[:, ::-1], (basis @ turns[..., ::-1]).swapaxes(1, 2)


def _levels(
    powers: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    ranks: np.ndarray,
    snapshots: np.ndarray,
    live: np.ndarray,
) -> np.ndarray | None:
    """Each node's noise as a ratio to the stated one, if they evidently differ."""
    shares = abs(vectors) ** 2
    signal = (np.arange(values.shape[1]) < ranks[:, None]) & (shares.max(axis=2) < _MOST_LEVERAGE)
    shares *= signal[..., None]
    noise = np.maximum(powers - (values[:, None] @ shares)[:, 0], DYNAMIC_RANGE * powers)
    noise = noise[:, live] / np.maximum(1 - shares.sum(axis=1)[:, live], _MOST_LEVERAGE)
    levels = np.ones(len(live))
    levels[live] = snapshots @ (noise / (noise.mean(axis=1, keepdims=True) + 1e-300))
    levels[live] /= snapshots.sum()
    misfit = snapshots.sum() * ((levels - 1) ** 2).sum()
    return np.maximum(levels, 1e-3) if misfit > 2 * chance_limit(live.sum() / 2, DOUBT) else None


def _moments(data: Gathered, pairs: _Pairs, vectors: np.ndarray) -> np.ndarray:
    filters = (
        vectors.conj() if pairs.decorrelation is None else vectors.conj() @ pairs.decorrelation
    )
    filters = data.spread((filters * pairs.factors).astype(np.complex64))
    waveforms, count = filters @ data.frames.swapaxes(1, 2), data.frames.shape[1]
    times = np.linspace(-0.5, 0.5, count, dtype=np.float32) * np.float32(data.fill)

    def covariance(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        weighted = rows if weights is None else rows * weights
        return np.vecdot(rows[:, None], weighted[:, :, None]).astype(complex)

    # Offsets are in bins until the end, which keeps their squares within single precision.
    plain = covariance(waveforms)
    first, second = 0 * plain, plain / 12
    if data.oversampling > 1:
        spectra = scipy.fft.fft(
            waveforms, length := scipy.fft.next_fast_len(count + min(count, _PADDING)), norm="ortho"
        )
        within = np.fft.fftfreq(length, 1 / data.oversampling).astype(np.float32)
        first, second = covariance(spectra, within), covariance(spectra, within**2)
    centres = (data.frequencies - data.spread(data.means(data.frequencies))) / data.spacing
    centres = centres[:, None, None]
    sums = [
        plain,
        covariance(waveforms, times),
        (first + centres * plain) * data.spacing,
        (second + 2 * centres * first + centres**2 * plain) * data.spacing**2,
    ]
    return data.means(np.stack(sums, axis=1)) / data.good.sum()


def _smeared(moments: np.ndarray, snapshots: np.ndarray, delay: float) -> np.ndarray:
    """(bins, rows): which vectors are only a stronger source's motion, or its squint in the bin.

    The waveform of such a vector is the stronger one's, multiplied by time or by frequency.
    """
    powers, _, offsets, squares = moments.diagonal(0, 2, 3).real.swapaxes(0, 1)
    if (rows := powers.shape[1]) == 1:
        return np.zeros(powers.shape, bool)
    powers = np.maximum(powers, 1e-30)
    spreads = np.maximum(squares - offsets**2 / powers, 1e-30)
    own, other, spread = powers[:, :, None], powers[:, None], spreads[:, None]
    moved = 12 * abs(moments[:, 1]) ** 2 / (own * other) * (own < _MOST_MOTION * other)
    possible = own - 1 < 2 * (2 * math.pi * delay) ** 2 * spread
    squinted = abs(moments[:, 2]) ** 2 / (own * spread) * possible
    shares = np.tril(moved + squinted, -1).sum(axis=2)
    limits = np.array([chance_limit(max(2 * row, 1), DOUBT) for row in range(rows)])
    return shares > np.maximum(_SMEARED, limits / snapshots[:, None])
