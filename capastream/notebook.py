"""Each stage as one call on arrays in memory, with no thread or socket."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array, check_array
from capastream.arrays.directions import angles_deg
from capastream.blocks.messages import Snapshots, Stream, Update
from capastream.blocks.processing.batch_accumulator import BatchAccumulator
from capastream.blocks.processing.channel_selector import ChannelSelector
from capastream.blocks.processing.conditioner import Conditioner
from capastream.blocks.processing.eigen_recovery import EigenRecovery
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.window_messages import Eigenfunctions, Kernel
from capastream.dsp.common.results import Detection
from capastream.dsp.detection.estimator import DirectionEstimator, Method, spectrum_directions
from capastream.errors import check_type
from capastream.monitor.plots import draw_spectrum, picture_bytes, save_figure
from capastream.runtime.chain import Chain


def accumulate(samples: np.ndarray, array: Array, rate: float | None = None) -> Kernel:
    """Condition `samples`, and gather them all into one window.

    Parameters
    ----------
    samples : complex array, (snapshots, channels)
    array : Aperture or DiscreteArray
    rate : float, optional
        Snapshots per second. It is needed only if the array selects a frequency channel.

    Returns
    -------
    Kernel

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7)
    >>> samples = cs.emulate(cs.Scene(ring, [cs.Emitter(azimuth_deg=30, elevation_deg=45)]), 500)
    >>> kernel = cs.accumulate(samples, ring)
    >>> eigenfunctions = cs.recover(kernel)
    >>> kernel.covariance().shape, eigenfunctions.vectors.shape
    ((5, 5), (1, 5))
    >>> [round(found.azimuth_deg) for found in cs.scan(eigenfunctions)]
    [30]
    """
    check_array(array)
    message = Snapshots(stream=Stream.of(array, rate), index=0, samples=np.asarray(samples))
    return Chain(Conditioner(), ChannelSelector(), BatchAccumulator()).process([message])[0]


def recover(
    kernel: Kernel, sources: int | Literal["auto"] = "auto", **settings: Any
) -> Eigenfunctions:
    """Split a window into signal and noise.

    Parameters
    ----------
    kernel : Kernel
        From `accumulate`.
    sources : int or "auto"
    **settings
        Those of `EigenRecovery`.

    Returns
    -------
    Eigenfunctions
    """
    check_type("kernel", kernel, Kernel, "a Kernel, from accumulate")
    return EigenRecovery(sources, **settings).process([kernel])[0]


def scan(
    eigenfunctions: Eigenfunctions,
    method: Method = "ml",
    *,
    remove_dc: bool = True,
    near_field: bool = False,
) -> list[Detection]:
    """Find the sources in a signal subspace.

    Parameters
    ----------
    eigenfunctions : Eigenfunctions
        From `recover`.
    method, remove_dc, near_field
        As for `MusicScanner`.

    Returns
    -------
    A list of `Detection`, strongest first.
    """
    check_type("eigenfunctions", eigenfunctions, Eigenfunctions, "Eigenfunctions, from recover")
    estimator = DirectionEstimator(eigenfunctions.stream.array, method, remove_dc, near_field)
    return estimator.detect(eigenfunctions.subspace).detections


@dataclass(frozen=True, repr=False)
class Spectrum:
    """A spatial spectrum, on a grid that suits the array.

    Attributes
    ----------
    level_db : array, (rows, columns)
        NaN where the grid reaches beyond the horizon.
    azimuth_deg, elevation_deg : arrays, (rows, columns)
        The direction of each level.
    detections : list of Detection
        What the same method finds.
    """

    level_db: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    detections: list[Detection]
    _update: Update

    def plot(self, path: str | PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """A Matplotlib figure of the sky, which is also saved if there is a `path`."""
        figure = draw_spectrum(self._update)
        if path is not None:
            save_figure(figure, Path(path), overwrite)
        return figure

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        return picture_bytes(self.plot(), "png")


def spectrum(
    samples: np.ndarray,
    array: Array,
    sources: int | Literal["auto"] = "auto",
    *,
    method: Method = "music",
    plot: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Spectrum:
    """The spatial spectrum of `samples`. A notebook shows the result as a picture.

    Parameters
    ----------
    samples : complex array, (snapshots, channels)
    array : Aperture or DiscreteArray
    sources : int or "auto"
    method : "music", "bartlett", "capon" or "ml"
    plot : path, optional
        A .png, .svg or .pdf file to draw it in, which is replaced only with `overwrite`.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(8, 0.6), wavelength=1.0)
    >>> samples = cs.emulate(cs.Scene(ring, [cs.Emitter(azimuth_deg=45, elevation_deg=45)]), 500)
    >>> sky = cs.spectrum(samples, ring, method="capon", plot="sky.png")
    >>> round(sky.azimuth_deg.flat[np.nanargmax(sky.level_db)])
    45
    """
    eigenfunctions = recover(accumulate(samples, array), sources)
    # Times play no part here, so the scanner need not warn that the rate is assumed.
    timeless = replace(eigenfunctions, stream=replace(eigenfunctions.stream, stated_rate=1.0))
    (update,) = MusicScanner(method, spectrum=True).process([timeless])
    angles = angles_deg(spectrum_directions(update.stream.array))
    result = Spectrum(update.spectrum, *angles, update.detections, update)
    if plot is not None:
        result.plot(plot, overwrite=overwrite)
    return result
