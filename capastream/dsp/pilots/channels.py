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


class Whitening(NamedTuple):
    """The matrix scale · (I − Σ v vᴴ), for these orthogonal `rows` v."""

    rows: np.ndarray
    left_level: float = 1.0
    """Of the interference that it does not null, since that is nearly along the channel vector."""
    outside_share: float = 0.0
    """The share of that which is not along it, and so moves the source."""

    @property
    def scale(self) -> float:
        return float((1 + (self.left_level - 1) * self.outside_share) ** -0.5)

    def applied_to(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self.scale * (columns - self.rows.T @ (self.rows.conj() @ columns)))


def whitening_of(
    vector: np.ndarray, directions: np.ndarray, levels: np.ndarray, false_alarm: float
) -> Whitening:
    """For a channel `vector` whose error has such `levels` along those orthonormal `directions`.

    What a source sends beside its pilot interferes from its own direction, and changes only its
    gain. To null that would null the source, and leave the array's error to decide the fit. So
    interference that holds nine tenths of the vector is not nulled, but widens the error bars.
    """
    parts, left = directions.conj() @ vector, (1.0, 0.0)
    # An interferer's leak that passed for the pilot would not be nulled, so the test is strict.
    inside = parts * (abs(parts) ** 2 > levels * critical_value(1, false_alarm**2))
    noise, energy = len(vector) - len(parts), np.vdot(inside, inside).real
    outside = max(np.vdot(vector, vector).real - np.vdot(parts, parts).real - noise, 0.0)
    if len(vector) > 1 and STRONG * (outside + abs(inside) ** 2 @ (1 / levels)) < energy + outside:
        own = inside / np.sqrt(energy + 1e-300)
        left = float(abs(own) ** 2 @ levels), float(outside / (energy + outside))
        others = np.sqrt(levels - 1)[:, None] * (np.eye(len(own)) - np.outer(own.conj(), own))
        _, sizes, axes = np.linalg.svd(others)
        directions, levels = axes @ directions, 1 + sizes**2
    return Whitening(directions * np.sqrt(1 - levels**-0.5)[:, None], *left)
