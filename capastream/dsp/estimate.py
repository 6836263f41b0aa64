"""One estimate from an array of snapshots, or from a covariance matrix."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.results import Detection
from capastream.dsp.conditioning.channel_correction import Corrector
from capastream.dsp.conditioning.clip_detector import masked_with_clipping
from capastream.dsp.covariance.batch_window import WholeWindow, covariance_window
from capastream.dsp.doa.estimator import Locator, Method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.dsp.subspace.decomposition import Recovery, RecoverySettings
from capastream.errors import InputError

_warn_once_if_aliased = lru_cache(maxsize=8)(warn_if_aliased)


def estimate(
    samples: np.ndarray,
    array: Array,
    sources: int | Literal["auto"] = "auto",
    *,
    method: Method = "ml",
    covariance: int | None = None,
    remove_dc: bool = True,
    **settings: Any,
) -> list[Detection]:
    """The sources in (snapshots, nodes) `samples`, strongest first.

    With `covariance`, `samples` is E[x xᴴ] averaged over that many snapshots. Other `settings`
    are those of `EigenRecovery`.
    """
    corrector = Corrector(array)
    if array.conditioning.select is not None:
        raise InputError("selecting a channel needs a rate; use a flowgraph with a ChannelSelector")
    if covariance is None:
        samples, clipped = corrector.snapshots(samples)
        masked = masked_with_clipping(corrector.masked, clipped[:, 1], array.nodes)
        whole = WholeWindow(corrector.output)
        whole.push(samples)
        window = replace(whole.window(), masked=masked)
    else:
        window = covariance_window(samples, covariance, corrector)
    _warn_once_if_aliased(array)
    recovery = Recovery(array, RecoverySettings(sources=sources, **settings))
    return Locator(array, method, remove_dc).detect(recovery.update(window))
