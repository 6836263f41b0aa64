"""Tells a receiver's DC offsets from a carrier at 0 Hz, and takes the offsets out.

Both are constant in time, so both show in the window's mean. Only a carrier is a plane wave.
The exception is an offset common to all channels, which is the plane wave from boresight.
"""

import math

import numpy as np
from msgspec.structs import replace

from capastream.dsp.doa.peak_refinement import refine_peaks
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.subspace.decomposition import Subspace


def without_offset(subspace: Subspace, manifold: Manifold) -> Subspace:
    """`subspace` as it would be had the offsets been subtracted from every snapshot."""
    centred = without_mean(subspace)
    if centred is subspace or subspace.mean is None:
        return subspace
    others = centred.vectors[: centred.rank]
    # Strong sources leave a mean of their own, which would hide a faint offset.
    both = np.array([subspace.mean, manifold.common_offset])
    own, boresight = both - both @ others.conj().T @ others
    common = abs(np.vdot(boresight, own)) > 0.95 * np.linalg.norm(boresight) * np.linalg.norm(own)
    if np.count_nonzero(subspace.response) < len(others) + 4 and not common:
        return subspace  # With so few nodes to spare, almost any offset is some plane wave.
    carrier = _carrier(subspace.mean, others, manifold)
    if carrier is None:
        # A given count that only a carrier at boresight can make up is taken at its word.
        short = centred.rank < (subspace.sources or 0) <= subspace.rank
        return subspace if short and common else centred
    # A carrier with nothing beside it but noise is best left exactly as it is.
    offset = subspace.mean - carrier
    offset -= others.T @ (others.conj() @ offset)
    chance = 2 * (np.count_nonzero(subspace.response) + 10) / sum(subspace.counts)
    if np.vdot(offset, offset).real < chance * subspace.noise:
        return subspace
    return _with_carrier(centred, carrier)


def without_mean(subspace: Subspace) -> Subspace:
    """`subspace` less its mean, or the same object if the mean raises no eigenvalue."""
    pairs = len(subspace.vectors)
    if subspace.mean is None or not subspace.rank:
        return subspace
    values, mean = subspace.values[:pairs], subspace.vectors.conj() @ subspace.mean
    # The mean of a signal that is not constant holds about 1/T of its power.
    if (abs(mean) ** 2 / np.maximum(values, subspace.noise)).sum() < 0.1:
        return subspace
    centred = _changed(subspace, subspace.vectors, _subwindow_covariances(subspace), mean, -1)
    if centred.rank >= subspace.rank:
        return subspace
    if subspace.correlations is None:
        return centred
    correlations = subspace.correlations - np.outer(subspace.mean, subspace.mean.conj())
    return replace(centred, correlations=correlations)


def _carrier(mean: np.ndarray, others: np.ndarray, manifold: Manifold) -> np.ndarray | None:
    """The plane waves in `mean`, apart from the one from boresight and from varying sources."""
    sky, nodes = manifold.sky, np.count_nonzero(manifold.element_gains)
    basis = np.vstack([others, manifold.common_offset])
    known, total = len(basis), np.vdot(mean, mean).real
    points = np.empty((0, sky.dimensions))
    for _ in range(4):
        span = np.linalg.qr(basis.T)[0].T
        rest = mean - span.T @ (span.conj() @ mean)
        left, freedom = np.vdot(rest, rest).real, nodes - len(basis) - 1 - sky.dimensions / 2
        if freedom <= 0 or left < 1e-3 * total:
            break
        power = manifold.beam_power(rest[None] / math.sqrt(left))
        power /= 1.05 - manifold.beam_power(span)
        point = manifold.grid.points[np.unravel_index(power.argmax(), power.shape)]
        trial = _refined(mean, basis[:known], np.vstack([points, point]), manifold)
        grown = np.vstack([basis[:known], manifold.steering(trial)])
        misfit = np.linalg.norm(mean - grown.T @ np.linalg.lstsq(grown.T, mean)[0]) ** 2
        beams = math.prod(sorted(2 / sky.beamwidths + 1)[-2:])
        if misfit > 0.1 * left and freedom * math.log(left / misfit) < math.log(1e4 * beams):
            break
        points, basis = trial, grown
    if not len(points):
        return None
    return np.linalg.lstsq(basis.T, mean)[0][known:] @ basis[known:]


def _refined(
    mean: np.ndarray, known: np.ndarray, points: np.ndarray, manifold: Manifold
) -> np.ndarray:
    """Each point in turn climbs the beam of what the rest leave."""
    for _ in range(6):
        for source in range(len(points)):
            basis = np.vstack([known, manifold.steering(points)])
            weights = np.linalg.lstsq(basis.T, mean)[0]
            weights[len(known) + source] = 0
            points[source] = refine_peaks(
                manifold, (mean - weights @ basis)[None], points[source, None]
            )[0]
    return points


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
