"""What a fit shows about the receivers: a DC offset common to all, and elements that are dead."""

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.selection import Selection
from capastream.dsp.doa.cells import MEAN, SIGNAL
from capastream.dsp.doa.leakage import are_boresight
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.floor import RELATED
from capastream.dsp.subspace.subspace import Subspace


def offset_source(selection: Selection) -> int:
    """The source, or −1, that is only a DC offset common to all channels.

    That is also the wave from boresight. It is taken for a target only among other constant ones,
    and if its I and Q differ, since a converter's rounding moves both alike.
    """
    fit, cells, test = selection.fit, selection.fit.cells, selection.test
    if MEAN not in cells.kinds_present:
        return -1
    rows, boresight = cells.kinds == MEAN, are_boresight(fit.steering[0], cells.manifold)
    source, ratios = int(boresight.argmax()), test.log_ratios(fit.residuals_without, fit)
    if not boresight.any() or test.margins(ratios * ~rows)[source] > 0:
        return -1
    amplitude, weight = fit.amplitudes[:, source][rows][0], fit.weights[rows][0]
    uneven = (amplitude.real - amplitude.imag) ** 2 * weight > 2 * critical_value(1, SIGNIFICANCE)
    return -1 if fit.count > 1 and not cells.ranks.any() and uneven else source


def dead_nodes(array: Array, subspace: Subspace, fits: list[Fit]) -> list[int]:
    """The incoherent nodes, but for those at which the fitted waves cancel."""
    if not subspace.incoherent:
        return []
    expected = np.zeros(array.nodes)
    for fit in fits:
        manifold, cells = fit.cells.manifold, fit.cells
        ideal = Manifold(manifold.scans, np.ones(array.nodes), scales=manifold.scales)
        waves = ideal.steering(fit.positions[..., : array.sky.dimensions], cells.bins)
        powers = cells.powers * (cells.kinds == SIGNAL)
        expected += np.einsum("ck,ckn->n", powers, abs(fit.amplitudes.swapaxes(1, 2) @ waves) ** 2)
    if not expected.any():  # With no wave to go by, only those that were masked.
        expected = 1.0 * (subspace.noise_estimate.gains == 0)
    return [node for node in subspace.incoherent if expected[node] > RELATED * expected.mean()]
