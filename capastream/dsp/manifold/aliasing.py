"""Finds out whether a geometry gives a source a twin in another direction."""

import logging

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.directions import separation_deg, unit_vectors
from capastream.arrays.geometries import Aperture, warn_if_lacks_areas
from capastream.dsp.manifold.manifold import Manifold, Scans

log = logging.getLogger(__name__)

# A lobe with this share of the main one's power differs from it by 18° of phase, rms, which is
# within the errors of real antennas.
_TWIN_POWER = 0.9
# The first twins appear opposite a low source. At the very horizon, half a wavelength has them too.
_PROBES = unit_vectors(np.arange(0, 180, 15), 8.0)
_INSIDE_HORIZON = 0.995


def warn_if_aliased(array: Array) -> None:
    warn_if_lacks_areas(array)
    if isinstance(array, Aperture):
        array.warn_if_aliased()
    elif (apart := twin_separation_deg(array)) is not None:
        distances = np.linalg.norm(array.positions - array.positions[0], axis=1)
        nearest = distances[distances > 0].min()
        log.warning(
            "this geometry aliases: directions %.0f° apart look alike, so a source may be at any "
            "of its aliases. Node 0 is %.3g m, or %.3g wavelengths, from its neighbour; "
            "check that lengths are in metres, and the frequency",
            apart,
            nearest,
            nearest / array.wavelength,
        )


def twin_separation_deg(array: Array) -> float | None:
    """The angle between some two directions that the array cannot tell apart, if there are any."""
    noise, transforms = array.noise_model, None
    if noise.correlation is not None:
        transforms = noise.decorrelation(array.whitening > 0)[None]
    manifold = Manifold(Scans(array), array.whitening, transforms)
    sky, grid = array.sky, manifold.grid
    # Many nodes are slow to scan, and alias only on a lattice, which two probes will show.
    for point in sky.points(_PROBES[:: 1 if array.nodes <= 64 else 6] @ sky.axes):
        wave = manifold.steering(point[None])
        peaks, _ = grid.peaks(manifold.beam_power(wave), 8)
        powers = abs(manifold.steering(peaks).conj() @ wave[0]) ** 2
        visible = (np.linalg.norm(peaks, axis=1) < _INSIDE_HORIZON) | (sky.dimensions == 3)
        twins = peaks[visible & (powers > _TWIN_POWER) & (sky.in_beamwidths(peaks - point) > 0.7)]
        if len(twins):
            return float(separation_deg(sky.directions(twins), sky.directions(point)).max())
    return None
