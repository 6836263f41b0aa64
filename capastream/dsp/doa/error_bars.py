"""Each eigenvector's error as its residual shows it, for the last fit and for the error bars.

An array's error falls as much along a source's derivatives, where it shifts the source unseen, as
in any other dimension, where it is left over.
"""

from typing import NamedTuple

import numpy as np
import scipy

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit

INTERVAL = 0.975


def reweighted(fit: SubspaceFit, spiked: SpikedModel, test: SourceTest) -> SubspaceFit:
    """The search allows for the whole tolerance. This allows only for the error that is there."""
    for _ in range(0 if fit.weighted_subspace.moving or not len(fit.points) else 2):
        errors = _errors(fit, test)
        data = spiked.still(fit.manifold, test.noise + errors)
        fit = SubspaceFit(data, fit.points, fit.rates).refined()
        if not errors.any():
            break
    return fit


class Widening(NamedTuple):
    factors: np.ndarray
    """On each source's covariance."""
    lasting: np.ndarray
    """The share of each that is due to the array's error."""
    own: np.ndarray | bool
    """(sources, pairs): false where a source's part in a vector is only the array's error."""


def widening(fit: SubspaceFit, test: SourceTest) -> Widening:
    errors, count = _errors(fit, test), len(fit.points)
    weights = np.einsum("sii->i", fit.weighted_subspace.covariances).real
    assumed = test.noise if fit.weighted_subspace.moving else 1 / weights
    shares = np.maximum(fit.own_shares, 1e-30)
    parts = shares * weights / (shares @ weights)[:, None]
    factors = parts @ (test.noise / assumed)
    if not errors.any():
        return Widening(factors, np.zeros(count), True)
    own = (shares >= chance_limit(1, DOUBT) * errors) | (shares == shares.max(axis=1)[:, None])
    # So few dimensions may be left that they show the error only roughly: Student's t.
    freedom = 2 * test.freedom(count) * min(int(np.count_nonzero(errors)), count)
    errors *= (
        scipy.special.stdtrit(max(freedom, 2), INTERVAL) / scipy.special.ndtri(INTERVAL)
    ) ** 2
    lasting = parts @ (errors / assumed) * _phase_excess(fit, test)
    return Widening(factors + lasting, lasting / (factors + lasting), own)


def _errors(fit: SubspaceFit, test: SourceTest) -> np.ndarray:
    """Each eigenvector's variance in one dimension beyond its noise, where that is evident."""
    count = len(fit.points)
    evident = fit.leftovers > test.allowed(count, 0.0)
    errors = (fit.leftovers / max(test.freedom(count), 0.5) - test.noise) * evident
    if evident[0]:  # The array's error is the same for all, so they pool what they show of it.
        alike = evident & (fit.leftovers <= np.maximum(test.allowed(count), fit.leftovers[0]))
        shared = np.average(errors[alike], weights=(test.noise[alike] + errors[0]) ** -2.0)
        errors = np.where(alike | ~evident, shared, np.maximum(errors, shared))
    return errors


def _phase_excess(fit: SubspaceFit, test: SourceTest) -> float:
    """Only errors of phase shift a source, and they can be larger than those of gain."""
    if fit.weighted_subspace.moving:
        return 1.0
    residual, freedom = fit.residuals[0, 0], max(test.freedom(len(fit.points)), 0.5)
    model = fit.weighted_subspace.vectors[0] - residual
    turns = (residual * np.exp(-1j * np.angle(model))).imag
    share = turns @ turns / max(np.vdot(residual, residual).real, 1e-300)
    # The directions were fitted to the phases, and have used up more of their freedom.
    return max(1.0, 2 * share * freedom / max(freedom - test.angles / 2, 1))
