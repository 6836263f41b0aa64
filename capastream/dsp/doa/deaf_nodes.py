"""A node that hears its noise but not the sources, as with an unplugged antenna.

Two paths can also cancel at a node, so it counts as deaf only if that makes the simpler model.
"""

from collections.abc import Callable

import numpy as np

from capastream.dsp.common.significance import chance_limit
from capastream.dsp.doa.order_selection import Selection

# 13 dB down is further than any error of gain, and than a fade under an echo 2 dB down.
DEAF_POWER = 0.05


def without_deaf_nodes(
    whole: Selection, select_without: Callable[[np.ndarray], Selection]
) -> Selection:
    """The selection that leaves out the deaf nodes, or else `whole` itself."""
    spiked, fit, test = whole.spiked, whole.fit, whole.test
    weights, gains = spiked.fit_weights[: spiked.rank], fit.manifold.element_gains
    heard = weights @ abs(spiked.vectors[: spiked.rank]) ** 2
    expected = weights.sum() * gains**2
    quiet = heard < DEAF_POWER * expected
    if not quiet.any():
        return whole
    limit = chance_limit(max(spiked.rank, 1), test.false_alarm / fit.manifold.nodes)
    quiet &= (np.sqrt(expected) - np.sqrt(heard)) ** 2 > limit
    modelled = (spiked.vectors - fit.residuals.mean(axis=0))[: spiked.rank]
    missed = quiet & (weights @ abs(modelled) ** 2 > expected / 4)  # The fit has no null there.
    # Waves beyond the eigenvalues' count may have been fitted just to cancel there.
    deaf = missed if missed.any() or whole.significant == spiked.rank else quiet
    if not 0 < 2 * deaf.sum() < fit.manifold.nodes or fit.manifold.nodes - deaf.sum() < 3:
        return whole
    rest = select_without(deaf)
    if not test.explains(fit):
        return rest if 2 * rest.fit.leftovers[0] < fit.leftovers[0] else whole
    simpler = rest.significant < whole.significant or missed.any()
    return rest if simpler and rest.test.explains(rest.fit) else whole
