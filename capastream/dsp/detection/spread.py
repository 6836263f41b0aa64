"""One source of some width, in place of the points that were fitted across it.

Points within a beamwidth of each other explain a continuous source as well as true points. But its
eigenvalues fall geometrically into the noise, where those of true points stop short.
Valaee, Champagne and Kabal, "Parametric localization of distributed sources" (1995).
"""

import dataclasses
import math

import msgspec
import numpy as np
import scipy

from capastream.arrays.directions import separation_deg
from capastream.dsp.detection.report import Source
from capastream.dsp.detection.selection import Selection
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.noise.floor import STRONG
from capastream.dsp.subspace.subspace import Subspace

# Two points are a spread along one line, and cannot be told from a pair.
_FEWEST_POINTS = 3
# The nodes of a quadrature lie within so many standard deviations of its weight function.
_FARTHEST = 3.5


def with_spreads(
    selection: Selection, subspace: Subspace, sources: dict[int, Source]
) -> list[Source]:
    """`sources` are those of the `selection`, by their place in its fit."""
    fit, sky = selection.fit, selection.fit.cells.manifold.sky
    if len(sources) < _FEWEST_POINTS or not fit.neighbours.any():
        return list(sources.values())
    passed = np.array([n for n, source in sources.items() if source.measurement], int)
    if min(len(passed), fit.cells.rank) < _FEWEST_POINTS:
        return list(sources.values())
    points = fit.points[passed]
    linked = fit.cells.manifold.separations(points[:, None], points) * fit.cells.scales[0] < 1
    if linked.sum(axis=1).max() < _FEWEST_POINTS:
        return list(sources.values())
    labels, kept = scipy.sparse.csgraph.connected_components(linked)[1], dict(sources)
    for label in np.flatnonzero(np.bincount(labels) >= _FEWEST_POINTS):
        members = passed[labels == label]
        moments = _continuous(selection, subspace, members)
        if moments is None or len(kept) - len(members) + 1 < (subspace.sources or 0):
            continue
        centre, covariance, snr = moments
        strongest = max((kept.pop(n) for n in members.tolist()), key=lambda source: source.snr)
        variances, axes = np.linalg.eigh(covariance)
        radii = (axes * np.sqrt(np.maximum(variances, 0))).T
        ends = sky.directions(centre + radii), sky.directions(centre - radii)
        # A point source's error, and the wander of the centre as the rays fade.
        variance = 1 / fit.weights.max(axis=1).sum() / fit.cells.scales[0] ** 2
        error = 1.5 / math.pi**2 * variance * np.linalg.inv(sky.metric)
        error += covariance / subspace.snapshots.sum()
        assert strongest.measurement is not None
        kept[int(members[0])] = dataclasses.replace(
            strongest,
            point=sky.confine(centre),
            covariance=error,
            snr=snr,
            measurement=msgspec.structs.replace(
                strongest.measurement, point=centre.tolist(), covariance=error.tolist()
            ),
            aliases=strongest.aliases + centre - strongest.point,
            spread_deg=float(np.linalg.norm(separation_deg(*ends)) / 2),
        )
    return list(kept.values())


def _continuous(
    selection: Selection, subspace: Subspace, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The centre, angular covariance and SNR of these points, unless they are discrete."""
    # The amplitudes of close points change fast with them, so they are worked out afresh.
    fit = Fit(selection.fit.problem, selection.fit.paths)
    cells, sky = fit.cells, fit.cells.manifold.sky
    points = fit.points[members, : sky.dimensions]
    amplitudes = fit.amplitudes[:, members] * np.sqrt(cells.powers)[:, None]
    # The field and its slope at the array's centre give the moments, even of correlated points.
    fields = amplitudes.sum(axis=1)
    powers = np.vecdot(fields, fields).real
    centre = np.einsum("md,cmk,ck->d", points, amplitudes, fields.conj()).real / powers.sum()
    slopes = (points - centre).T @ amplitudes
    covariance = np.einsum("cak,cbk->ab", slopes, slopes.conj()).real / powers.sum()
    width = math.sqrt(np.trace(sky.metric @ covariance))
    cell = int(powers.argmax())
    seen = np.linalg.svd(amplitudes[cell].T @ fit.steering[cell, members], compute_uv=False) ** 2
    seen, place = seen[: min(len(members), cells.ranks[cell])], cells.bins[cell]
    if len(seen) < _FEWEST_POINTS or sky.in_beamwidths(points - centre).max() > _FARTHEST * width:
        return None
    steps = seen[1:] / seen[:-1]
    if STRONG * steps.min() < steps[0]:  # Strong points stop short, though clutter lies under them.
        return None
    following = seen[-1] * seen[min(sky.dimensions, 2)] / seen[0]
    threshold = subspace.thresholds[place] / subspace.noise[place] - 1
    hidden = max(threshold, (fit.residuals[cell] * cells.powers[cell]).max())
    return (centre, covariance, float(seen.sum())) if following < 4 * hidden else None
