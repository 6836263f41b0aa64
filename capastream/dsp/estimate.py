"""One estimate from an array of snapshots, or from a covariance matrix."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array, check_array
from capastream.dsp.common.results import Detection
from capastream.dsp.conditioning.channel_correction import ChannelCorrector
from capastream.dsp.conditioning.clip_detector import masked_with_clipping
from capastream.dsp.covariance.batch_window import BatchWindow, covariance_window
from capastream.dsp.doa.estimator import DirectionEstimator, Method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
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
    near_field: bool = False,
    **settings: Any,
) -> list[Detection]:
    """Find the sources in some samples, all as one window.

    Parameters
    ----------
    samples : complex array, (snapshots, channels)
    array : Aperture or DiscreteArray
    sources : int or "auto"
    method, remove_dc, near_field
        As for `MusicScanner`.
    covariance : int, optional
        Says that `samples` is E[x xᴴ], averaged over this many snapshots.
    **settings
        Those of `EigenRecovery`.

    Returns
    -------
    A list of `Detection`, strongest first.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(8, radius=0.6), wavelength=1.0)
    >>> scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=30, elevation_deg=45)], duration=0.1)
    >>> (found,) = cs.estimate(cs.emulate(scene), ring)
    >>> round(found.azimuth_deg), round(found.elevation_deg)
    (30, 45)
    """
    check_array(array)
    corrector = ChannelCorrector(array)
    if array.conditioning.select is not None:
        raise InputError("selecting a channel needs a rate; use a flowgraph with a ChannelSelector")
    if covariance is None:
        samples, clipped = corrector.snapshots(samples)
        masked = masked_with_clipping(corrector.masked, clipped[:, 1], array.nodes)
        whole = BatchWindow(corrector.output)
        whole.push(samples)
        window = replace(whole.window(), masked=masked)
    else:
        window = covariance_window(samples, covariance, corrector)
    _warn_once_if_aliased(array)
    recovery = Decomposition(array, DecompositionSettings(sources=sources, **settings))
    estimator = DirectionEstimator(array, method, remove_dc, near_field)
    return estimator.detect(recovery.update(window)).detections
