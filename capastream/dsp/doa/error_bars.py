"""Each eigenvector's error as its residual shows it, for the last fit and for the error bars.

An array's error falls as much along a source's derivatives, where it shifts the source unseen, as
in any other dimension, where it is left over.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.source_test import SourceTest
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit

_INTERVAL = 0.975


def reweighted(fit: SubspaceFit, spiked: SpikedModel, test: SourceTest) -> SubspaceFit:
    """The search allows for the whole tolerance. This allows only for the error that is there."""
    for _ in range(0 if fit.weighted_subspace.moving or not len(fit.points) else 2):
        errors = _errors(fit, test)
        data = spiked.still(fit.manifold, test.noise + errors)
        fit = SubspaceFit(data, fit.points, fit.rates).refined()
        if not errors.any():
            break
    return fit


def widening(fit: SubspaceFit, test: SourceTest) -> tuple[np.ndarray, np.ndarray]:
    """For each source: the factor on the fit's covariance, and the share due to array error."""
    weights = np.einsum("sii->i", fit.weighted_subspace.covariances).real
    assumed = test.noise if fit.weighted_subspace.moving else 1 / weights
    errors = _errors(fit, test)
    if errors.any():
        # So few dimensions may be left that they show the error only roughly: Student's t.
        freedom = (
            2 * test.freedom(len(fit.points)) * min(int(np.count_nonzero(errors)), len(fit.points))
        )
        errors *= (stdtrit(max(freedom, 2), _INTERVAL) / ndtri(_INTERVAL)) ** 2
        errors *= _phase_excess(fit, test)
    parts = np.maximum(fit.own_shares, 1e-30) * weights
    parts /= parts.sum(axis=1, keepdims=True)
    lasting = parts @ (errors / assumed)
    factors = parts @ (test.noise / assumed) + lasting
    return factors, lasting / factors


def own_vectors(fit: SubspaceFit, test: SourceTest) -> np.ndarray:
    """(sources, pairs): false where a source's part in a vector is only the array's error."""
    own = np.abs(fit.own_shares)
    return (own >= chance_limit(1, DOUBT) * _errors(fit, test)) | (own == own.max(axis=1)[:, None])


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
