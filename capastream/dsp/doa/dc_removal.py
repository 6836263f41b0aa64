"""The DC term: tells a receiver's offsets from sources that are constant, and takes them out.

Offsets, a carrier at 0 Hz and a still radar target all show in the window's mean. The waves in it
are found as in any eigenvector, and the rest is offset. What is left to judge is an offset common
to all channels, which is also the plane wave from boresight.
"""

import numpy as np
from msgspec.structs import replace

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.order_selection import OrderSelection, Selection
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.manifold.general import DerivedManifold, unit_rows
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.subspace import Subspace

# A wave takes two complex dimensions, and needs one more to be tested in.
_FEWEST_NODES = 3
_SURE_FREEDOM = 2
# Offsets that pass for a wave do so in every window, so that must be far rarer.
_LASTING_GHOST = 0.01


def without_offset(subspace: Subspace, manifold: Manifold) -> Subspace:
    """`subspace` as it would be had the offsets been subtracted from every snapshot."""
    centred = without_mean(subspace)
    if centred is subspace or subspace.mean is None:
        return subspace
    # Strong sources leave a mean of their own, which would hide a faint offset.
    others = centred.vectors[: centred.rank]
    outside = _Outside(manifold, np.vstack([others, manifold.common_offset]))
    waves = manifold.steering(_constant_waves(subspace, outside))
    basis = np.vstack([others, manifold.common_offset, waves])
    common, *amplitudes = np.linalg.lstsq(basis.T, subspace.mean)[0][len(others) :]
    carrier = np.array(amplitudes) @ waves
    offset = subspace.mean - carrier
    offset -= others.T @ (others.conj() @ offset)
    energy, noise = np.vdot(offset, offset).real, subspace.noise / subspace.snapshots
    is_common = np.linalg.norm(outside.project(offset)) ** 2 < manifold.array.tolerance**2 * energy
    if not len(waves):
        if is_common:  # A given count can need the wave at boresight.
            return subspace if centred.rank < (subspace.sources or 0) <= subspace.rank else centred
        if outside.nodes < _FEWEST_NODES:  # The mean can then be judged only with the rest.
            whole = OrderSelection(manifold, SpikedModel(subspace)).run()
            return subspace if whole.significant == subspace.rank and _is_sure(whole) else centred
        return centred
    if energy < chance_limit(manifold.nodes, DOUBT) * noise:
        return subspace  # Waves with nothing beside them but noise are best left as they are.
    # Among still targets, one can be at boresight. A converter's rounding moves I and Q alike.
    variance = noise + np.linalg.norm(outside.project(offset)) ** 2 / outside.nodes
    if not len(others) and (common.real - common.imag) ** 2 > 2 * chance_limit(1, DOUBT) * variance:
        carrier = carrier + common * manifold.common_offset
    return _with_carrier(centred, carrier)


class _Outside(DerivedManifold):
    """What is left of each steering vector outside the span of some `known` rows."""

    def __init__(self, base: Manifold, known: np.ndarray) -> None:
        super().__init__(base)
        self._span = np.linalg.qr(known.T)[0].T
        self.nodes = base.nodes - len(known)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - vectors @ self._span.conj().T @ self._span

    def whitened(self, waves: np.ndarray) -> np.ndarray:
        return self.project(self.base.whitened(waves))

    def steering(self, points: np.ndarray) -> np.ndarray:
        return unit_rows(self.project(self.base.steering(points)))

    def beam_power(self, vectors: np.ndarray, taper: np.ndarray | None = None) -> np.ndarray:
        return super().beam_power(vectors, taper) / (1.05 - super().beam_power(self._span))


def _constant_waves(subspace: Subspace, outside: _Outside) -> np.ndarray:
    """The points of the waves that the test finds in the mean."""
    assert subspace.mean is not None
    mean, dimensions = outside.project(subspace.mean), outside.sky.dimensions
    if outside.nodes < _FEWEST_NODES or not mean.any():
        return np.empty((0, dimensions))
    alone = replace(
        subspace,
        vectors=unit_rows(mean[None]),
        values=np.array([np.vdot(mean, mean).real + subspace.noise]),
        subwindow_shares=np.ones((len(subspace.counts), 1, 1), complex) / len(subspace.counts),
        rank=1,
        sources=None,
        false_alarm=subspace.false_alarm * _LASTING_GHOST,
        beams=None,
        background=None,
    )
    spiked = SpikedModel(alone, proven=False)
    spiked.fit_weights[0] = np.vdot(mean, mean).real * subspace.snapshots / subspace.noise
    selection = OrderSelection(outside, spiked).run()
    return selection.fit.points[: selection.significant * _is_sure(selection), :dimensions]


def _is_sure(selection: Selection) -> bool:
    """With little freedom left, offsets are often within the tolerance of some wave."""
    fit, test, count = selection.fit, selection.test, selection.significant
    if test.freedom(count) >= _SURE_FREEDOM:
        return True
    return test.freedom(count) > 0 and bool((fit.leftovers <= test.allowed(count, 0.0)).all())


def without_mean(subspace: Subspace) -> Subspace:
    """`subspace` less its mean, or the same object if the mean raises no eigenvalue."""
    pairs = len(subspace.vectors)
    if subspace.mean is None or not subspace.rank:
        return subspace
    values, mean = subspace.values[:pairs], subspace.vectors.conj() @ subspace.mean
    # The mean of a signal that is not constant holds about 1/T of its power.
    shares = abs(mean) ** 2 / np.maximum(values, subspace.noise)
    if shares.sum() * subspace.snapshots < chance_limit(pairs, subspace.false_alarm):
        return subspace
    centred = _changed(subspace, subspace.vectors, _subwindow_covariances(subspace), mean, -1)
    if centred.rank >= subspace.rank:
        return subspace
    if subspace.correlations is None:
        return centred
    correlations = subspace.correlations - np.outer(subspace.mean, subspace.mean.conj())
    return replace(centred, correlations=correlations)


def _with_carrier(centred: Subspace, carrier: np.ndarray) -> Subspace:
    span = np.linalg.qr(np.vstack([centred.vectors, carrier]).T)[0].T
    turn = span.conj() @ centred.vectors.T
    covariances = turn @ _subwindow_covariances(centred) @ turn.conj().T
    covariances[:, -1, -1] += centred.noise * np.array(centred.counts) / sum(centred.counts)
    return replace(
        _changed(centred, span, covariances, span.conj() @ carrier, +1), correlations=None
    )


def _subwindow_covariances(subspace: Subspace) -> np.ndarray:
    sizes = np.sqrt(np.maximum(subspace.values[: len(subspace.vectors)], 0))
    return subspace.subwindow_shares * np.outer(sizes, sizes)


def _changed(
    subspace: Subspace, span: np.ndarray, covariances: np.ndarray, constant: np.ndarray, sign: int
) -> Subspace:
    """The eigenpairs after a `constant` in the coordinates of `span` is added or taken away."""
    portions = np.array(subspace.counts) / sum(subspace.counts)
    covariances = covariances + sign * portions[:, None, None] * np.outer(constant, constant.conj())
    values, axes = np.linalg.eigh(covariances.sum(axis=0))
    rank = int(np.sum(values > subspace.threshold))
    kept = max(rank, min(subspace.sources or 0, len(values)))
    values, axes = np.maximum(values[::-1][:kept], subspace.noise), axes[:, ::-1][:, :kept]
    return replace(
        subspace,
        vectors=axes.T @ span,
        values=np.append(values, subspace.noise),
        subwindow_shares=axes.conj().T @ covariances @ axes / np.sqrt(np.outer(values, values)),
        rank=rank,
    )
