"""Each pilot's channel vectors, and how interference is whitened in them."""

from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import critical_value
from capastream.dsp.noise.floor import STRONG
from capastream.dsp.pilots.segments import Regression, Segments, regression
from capastream.dsp.pilots.synchronisation import Synchroniser


class Look(NamedTuple):
    """One pilot's channel vector over part of a window, whitened and times √energy."""

    vector: np.ndarray
    energies: np.ndarray
    """(sub-windows,): of the pilot. Their sum is the noise's variance over the estimate's."""
    time: float
    combiner: np.ndarray | None = None
    """(K, N), behind one."""
    interference: np.ndarray | None = None
    """(J, N), otherwise."""


def every_regression(segments: Segments, synchroniser: Synchroniser) -> Regression:
    """For all pilots in order. One that was not found is fitted to what the others leave, so that
    it takes nothing from one that it resembles."""
    found, spectra = synchroniser.found, synchroniser.spectra
    waveforms = segments.waveforms(spectra, found)
    joint = regression(waveforms, segments.samples)
    filters, energies = [], []
    for pilot, lock in enumerate(synchroniser.locks):
        own, place = joint, list(found).index(pilot) if pilot in found else 0
        if pilot not in found:
            waveform = segments.waveform(spectra[pilot], lock)[..., None]
            own = regression(waveform - waveforms @ (joint.filters @ waveform), joint.residual)
        filters.append(own.filters[:, place])
        energies.append(own.energies[:, place])
    return Regression(np.stack(filters, axis=1), np.stack(energies, axis=1), joint.residual)


def whitening_of(
    vector: np.ndarray, directions: np.ndarray, levels: np.ndarray, false_alarm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened `vector`, and the rows v of the whitening I − Σ v vᴴ.

    Its error has such `levels` along those orthonormal `directions`. What a source sends beside its
    pilot, or loses by fading, interferes from its own direction. That changes only the gain, and
    whitening it would null the source; so only what is orthogonal to the vector then counts.
    """
    if len(levels) and len(vector) > 1:
        parts = directions.conj() @ vector
        is_leak = abs(parts) ** 2 < levels * critical_value(1, false_alarm)
        own = vector - parts * is_leak @ directions
        energy = np.vdot(own, own).real
        if STRONG * (energy - abs(parts) ** 2 @ (~is_leak * (1 - 1 / levels))) < energy:
            across = directions - np.outer(directions @ own.conj(), own) / energy
            across *= np.sqrt(levels - 1)[:, None]
            _, sizes, directions = np.linalg.svd(across, full_matrices=False)
            vector, levels = own, 1 + sizes**2
    rows = directions * np.sqrt(1 - levels**-0.5)[:, None]
    return vector - rows.conj() @ vector @ rows, rows
