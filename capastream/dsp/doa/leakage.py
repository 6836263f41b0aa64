"""Eigenvectors that the receiver or the filter bank makes, and that are no source."""

import numpy as np
from msgspec.structs import replace

from capastream.dsp.channelizer.channelizer import IMAGE_REJECTION
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.manifold.manifold import Manifold, unit_rows
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.subspace import Subspace


def leakage_rows(subspace: Subspace, channels: int) -> np.ndarray:
    """(bins, rows): those that are another bin's signal or, in one bin, an IQ image.

    An image's waveform is the conjugate of a far stronger one.
    """
    rows, band, noise = subspace.vectors.shape[1], subspace.band, subspace.noise[:, None]
    powers = np.maximum(subspace.values[:, :rows] - noise, 1e-300)
    if band is not None:
        # What leaks in from other frequencies has their steering, and would point the wrong way.
        scatter = noise * np.sqrt(channels / subspace.snapshots)[:, None]
        return np.asarray((powers < band.leakage[:, None]) & (2 * band.leakage[:, None] > scatter))
    assert subspace.pseudo is not None
    copied = abs(subspace.pseudo) ** 2 * (IMAGE_REJECTION * powers[..., None] < powers[:, None])
    chance = np.array([critical_value(max(row, 1), SIGNIFICANCE) for row in range(rows)])
    limits = np.maximum(RELATED * powers / (powers + noise), chance / subspace.snapshots[:, None])
    return np.asarray(copied.sum(axis=2) > limits)


def without_mean(subspace: Subspace, manifold: Manifold) -> tuple[Subspace, np.ndarray | None]:
    """The eigenpairs less the window's mean, and that mean, if it raises an eigenvalue.

    It holds the receivers' DC offsets and any source that is constant, which the test tells apart.
    An offset that is equal on all channels is left out, though it is the wave from boresight too.
    """
    mean, rows = subspace.mean, subspace.vectors.shape[1]
    if mean is None or not subspace.ranks[0] or sum(subspace.counts) < 2:
        return subspace, None
    noise, portions = subspace.noise[0], np.array(subspace.counts) / sum(subspace.counts)
    values, parts = np.maximum(subspace.values[0, :rows], noise), subspace.vectors[0].conj() @ mean
    # The mean of a signal that is not constant holds about 1/T of its power.
    statistic = np.vdot(parts, parts / values).real * subspace.snapshots[0]
    if statistic < critical_value(rows, subspace.false_alarm):
        return subspace, None
    scale = np.sqrt(np.outer(values, values))
    covariances = subspace.shares[0] * scale - np.multiply.outer(
        portions, np.outer(parts, parts.conj())
    )
    values, axes = np.linalg.eigh(covariances.sum(axis=0))
    if (rank := int(np.sum(values > subspace.thresholds[0]))) >= subspace.ranks[0]:
        return subspace, None
    values, axes = np.maximum(values[::-1], noise), axes[:, ::-1]
    sizes, pseudo = np.sqrt(np.outer(values, values)), subspace.pseudo
    if pseudo is not None:
        pseudo = pseudo * scale - np.outer(parts, parts)
        pseudo = axes.conj().T @ pseudo @ axes.conj() / sizes
    centred = replace(
        subspace,
        vectors=(axes.T @ subspace.vectors[0])[None],
        values=values[None],
        shares=(axes.conj().T @ covariances @ axes / sizes)[None],
        ranks=np.array([rank]),
        pseudo=pseudo,
    )
    # Other sources leave a mean of their own, which is no part of the offset.
    pair = np.array([mean, _common_offset(manifold)])
    pair = unit_rows(pair - pair @ centred.vectors[0, :rank].conj().T @ centred.vectors[0, :rank])
    is_common = abs(np.vdot(*pair)) ** 2 > 1 - 2 * manifold.array.tolerance**2
    if is_common and rank < (subspace.sources or 0) <= subspace.ranks[0]:
        return subspace, None  # A given count can need the wave from boresight.
    return centred, None if is_common else mean


def are_boresight(steering: np.ndarray, manifold: Manifold) -> np.ndarray:
    """Which of the unit `steering` vectors could be an offset that is equal on all channels."""
    return np.asarray(abs(steering @ _common_offset(manifold).conj()) ** 2 > 0.9)


def _common_offset(manifold: Manifold) -> np.ndarray:
    """What the same constant on every node looks like, as a unit vector."""
    return unit_rows(manifold.transformed(manifold.response[None, None])[0, 0])
