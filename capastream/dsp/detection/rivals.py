"""Other directions that fit as well behind a combiner.

A few chains and patterns give a source few numbers, which many directions can match. So each new
source is fitted again from the other peaks of its scan, and the likelihoods are compared.
"""

from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.candidates import residual_scan
from capastream.dsp.detection.glrt import LikelihoodRatioTest
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.noise.floor import RELATED, STRONG

SAME_LOBE_BEAMWIDTHS = 0.5
_PEAKS = 6
_EVALUATIONS_PER_PEAK = 8
# A start on the grid explains at least this share of what it will once it is refined.
_LEAST_SHARE = 0.5


class Rivals(NamedTuple):
    best: Fit
    """With the source in its likeliest direction."""
    aliases: np.ndarray
    is_determined: bool
    """False if all the peaks that were tried fit, so that there may be any number more."""
    main_lobe: Fit | None
    """With the source where the beams point, if it is in their sidelobes and that explains a part
    of it. One source in sidelobes can mimic several in main lobes."""


def rivals_of(fit: Fit, source: int, test: LikelihoodRatioTest) -> Rivals:
    """Where a direction has less gain, a source must be stronger, and so is less likely."""
    manifold, budget = fit.cells.manifold, fit.problem.budget
    budget.limit += (_PEAKS + 1) * _EVALUATIONS_PER_PEAK
    rest, dimensions = fit.minus(source), manifold.sky.dimensions
    scan, starts = residual_scan(rest, test)
    starts += list(manifold.grid.peaks(scan, _PEAKS)[0])
    lobes, explained, main_lobe = [fit], _explained(rest, fit), None
    for start in manifold.sky.confine(np.reshape(starts, (-1, dimensions))):
        paths = fit.paths.copy()
        paths[0, source] = 0
        paths[0, source, 0, :dimensions] = start
        if not _is_new(start, lobes, source):
            continue
        share = _explained(rest, trial := Fit(fit.problem, paths)) / (explained + 1e-300)
        own, other = _gains([fit, trial], source)
        if main_lobe is None and share > RELATED and other > STRONG * own:
            main_lobe = trial
        if share < _LEAST_SHARE:
            continue
        trial = trial.refined()
        others = manifold.separations(np.delete(trial.points - fit.points, source, 0), np.zeros(3))
        if _is_new(trial.points[source], lobes, source) and (others < SAME_LOBE_BEAMWIDTHS).all():
            lobes.append(trial)
    points = np.array([lobe.points[source] for lobe in lobes])
    costs = np.array([lobe.cost for lobe in lobes])
    gains = _gains(lobes, source)
    possible = np.flatnonzero(costs < costs.min() + critical_value(1, SIGNIFICANCE))
    best, *aliases = possible[np.argsort((costs - np.log(gains))[possible], kind="stable")].tolist()
    comparable = np.count_nonzero(STRONG * gains[possible] > gains[best])
    is_determined = bool(comparable < _PEAKS - 1)
    return Rivals(lobes[best], points[aliases, :dimensions], is_determined, main_lobe)


def _gains(fits: list[Fit], source: int) -> np.ndarray:
    cells, points = fits[0].cells, np.array([fit.points[source] for fit in fits])
    return np.asarray(cells.manifold.gains(points, cells.bins).sum(axis=0))


def _explained(without: Fit, fit: Fit) -> float:
    return float(np.vdot(without.residuals - fit.residuals, fit.problem.weights))


def _is_new(point: np.ndarray, lobes: list[Fit], source: int) -> bool:
    known = np.array([lobe.points[source] for lobe in lobes])
    return bool(lobes[0].cells.manifold.separations(known, point).min() > SAME_LOBE_BEAMWIDTHS)
