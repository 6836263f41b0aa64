"""One estimate from an array of snapshots, or from a covariance matrix."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from capastream.arrays.array import Array, check_array
from capastream.dsp.channelizer.channelizer import BinWindow, Channelizer
from capastream.dsp.channelizer.coverage import BandPlan, Coverage, Pair, Select
from capastream.dsp.common.results import Detection
from capastream.dsp.common.snapshots import check_narrowband, is_real
from capastream.dsp.common.waveforms import checked_waveforms
from capastream.dsp.conditioning.channel_correction import ChannelCorrector
from capastream.dsp.conditioning.clip_detector import masked_with_clipping
from capastream.dsp.conditioning.delay_correction import DelayCorrector
from capastream.dsp.covariance.batch_window import batch_window, covariance_window
from capastream.dsp.covariance.window import Window
from capastream.dsp.detection.estimator import DirectionEstimator, Method, check_method
from capastream.dsp.manifold.aliasing import warn_if_aliased
from capastream.dsp.pilots.recovery import recovery_for
from capastream.dsp.subspace.decomposition import TOLERANCE, DecompositionSettings
from capastream.errors import InputError, check_numbers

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
    band: Pair | None = None,
    select: Select = (),
    rate: float | None = None,
    pilots: ArrayLike | None = None,
    **settings: Any,
) -> list[Detection]:
    """Find the sources in some samples, all as one window.

    Parameters
    ----------
    samples : array, (snapshots, channels)
        Complex, or with `band` or `select`, real too.
    array : Aperture or DiscreteArray
    sources : int or "auto"
    method, remove_dc, near_field
        As for `MusicScanner`.
    covariance : int, optional
        Says that `samples` is E[x xᴴ], averaged over this many snapshots.
    band, select
        As for `BandFinder`.
    rate : float, optional
        Snapshots per second, which those need, and so does a calibration with delays.
    pilots : array, (length, sources), optional
        Known waveforms, which repeat. Only their sources are then found.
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
    check_method(method, near_field, remove_dc)
    check_numbers(rate=rate, covariance=covariance)
    samples, coverage = np.asarray(samples), Coverage(band, select)
    corrector = ChannelCorrector(array, real=is_real(samples))
    tolerance = settings.pop("tolerance", TOLERANCE)
    chosen = DecompositionSettings(sources=sources, **settings)
    if array.conditioning.select is not None:
        raise InputError("selecting a channel needs a rate; use a flowgraph with a ChannelSelector")
    known = None if pilots is None else checked_waveforms(pilots, "pilots")
    if known is not None and (covariance is not None or coverage != Coverage()):
        raise InputError("`pilots=` need narrowband snapshots, and no `covariance=` or `band=`")
    window: Window | BinWindow
    if coverage != Coverage():
        if covariance is not None or method != "ml" or chosen.criterion != "edge":
            raise InputError("a band takes no `covariance=`, `method=` or `criterion=`")
        plan = BandPlan(coverage, corrector.output, rate, is_real(samples))
        samples, masked = _corrected(samples, corrector, rate)
        channelizer, array = Channelizer(plan, len(samples), len(samples), remove_dc), plan.array
        (frames,) = channelizer.frames.push(samples, 0)
        window = channelizer.window(replace(frames, masked=masked), chosen.false_alarm)
    else:
        check_narrowband(array, covariance is None and is_real(samples))
        if covariance is None:
            samples, masked = _corrected(samples, corrector, rate)
            whole = batch_window(corrector.output, pilots is not None)
            whole.push(samples)
            window = replace(whole.window(), masked=masked)
        else:
            window = covariance_window(samples, covariance, corrector)
        _warn_once_if_aliased(array)
    estimator = DirectionEstimator(array, method, remove_dc, near_field)
    subspace = recovery_for(array, known, chosen, remove_dc, tolerance).update(window)
    return estimator.detect(subspace).detections


def _corrected(
    samples: np.ndarray, corrector: ChannelCorrector, rate: float | None
) -> tuple[np.ndarray, list[int]]:
    """The plain field, and the nodes to leave out."""
    samples, clipped = corrector.snapshots(samples)
    if delays := corrector.array.conditioning.delays:
        samples, _ = DelayCorrector(delays, rate).push(samples, 0)
    return samples, masked_with_clipping(corrector.masked, clipped[:, 1], corrector.array.receivers)
