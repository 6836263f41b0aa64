"""MUSIC for a continuous aperture, written plainly. The fast path is tested against it.

Si, Wang, Guo, Zhang and Liu, "DOA Estimation via Continuous Aperture Arrays: MUSIC and CRLB".
"""

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.array import Array


def capa_music(
    samples: np.ndarray,
    array: Array,
    sources: int,
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike,
) -> np.ndarray:
    """The paper's MUSIC spectrum, by way of its T × T kernel. It is a reference, and slow.

    Parameters
    ----------
    samples : complex array, (T snapshots, nodes)
        The plain field at the nodes.
    array : Aperture or DiscreteArray
    sources : int
    azimuth_deg, elevation_deg : arrays that broadcast together
        The directions to look in, in degrees.

    Returns
    -------
    The spectrum in each direction, as a ratio: 1 far from any source.

    Examples
    --------
    >>> aperture = cs.Aperture((0.3, 0.3), wavelength=0.1)
    >>> scene = cs.Scene(aperture, [cs.Emitter(azimuth_deg=30, elevation_deg=45)])
    >>> spectrum = cs.capa_music(cs.emulate(scene, 200), aperture, 1, range(360), 45)
    >>> int(spectrum.argmax())
    30
    """
    # The roots of the quadrature weights turn each integral over the aperture into a dot product.
    field = array.noise_model.whiten(np.asarray(samples, complex)).T
    kernel = field.conj().T @ field / len(samples)
    _, mixes = np.linalg.eigh(kernel)
    eigenfunctions = field @ mixes[:, -sources:]
    eigenfunctions /= np.linalg.norm(eigenfunctions, axis=0)
    steering = array.noise_model.whiten(array.steering(azimuth_deg, elevation_deg))
    steering /= np.linalg.norm(steering, axis=-1, keepdims=True)
    return 1 / (1 - (abs(steering.conj() @ eigenfunctions) ** 2).sum(axis=-1))
