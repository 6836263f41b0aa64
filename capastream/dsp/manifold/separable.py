"""The scan of a product grid, where a(u, v) = a_x(u) ⊗ a_y(v) makes it two small matrix products.

They are real, since the four beams at (±u, ±v) share their cosines and sines.
"""

from collections.abc import Sequence

import numpy as np

from capastream.dsp.common.jit import compiled

# The products of so many beams stay in the second-level cache.
_BLOCK_BEAMS = 30_000


class SeparableScan:
    """Along each of two `axes` of the sky, with nodes at `phases` and beams times `scales`."""

    def __init__(
        self,
        axes: Sequence[np.ndarray],
        phases: Sequence[np.ndarray],
        scales: Sequence[np.ndarray | float] = (1.0, 1.0),
    ) -> None:
        along, across = map(_cosines_and_sines, axes, phases, scales)
        self._halves = along.shape[1], across.shape[1]
        self._along = along.reshape(-1, along.shape[2])
        self._across = np.ascontiguousarray(across.swapaxes(1, 2))

    def power(self, fields: np.ndarray) -> np.ndarray:
        """Σ |aᴴ v|² over (M, Kx, Ky) `fields` in single precision."""
        (us, vs), (_, kx, ky) = self._halves, fields.shape
        quadrants, step = np.zeros((4, us * vs), np.float32), 1 + _BLOCK_BEAMS // (4 * us * vs)
        for first in range(0, len(fields), step):
            block = fields[first : first + step]
            parts = np.concatenate([block.real, block.imag]).reshape(-1, ky)
            terms = self._along @ (parts @ self._across).reshape(-1, kx, vs)
            _add_quadrants(terms.reshape(4, len(block), 2, -1), quadrants)
        power, sides = np.empty((2 * us - 1, 2 * vs - 1), np.float32), quadrants.reshape(4, us, vs)
        power[us - 1 :, vs - 1 :], power[us - 1 :, vs - 1 :: -1] = sides[0], sides[1]
        power[us - 1 :: -1, vs - 1 :], power[us - 1 :: -1, vs - 1 :: -1] = sides[2], sides[3]
        return power


def _cosines_and_sines(
    axis: np.ndarray, phases: np.ndarray, scale: np.ndarray | float
) -> np.ndarray:
    """(2, points, nodes), for the half of `axis` from zero up."""
    waves = (np.exp(1j * np.outer(phases, axis)) * scale).T[len(axis) // 2 :]
    return np.array([waves.real, waves.imag], np.float32, order="C")


@compiled("float32:4", "out float32:2")
def _add_quadrants(terms: np.ndarray, quadrants: np.ndarray) -> None:
    """`terms` go by v's cosine or sine and real or imaginary part, by field, and by u's."""
    for field in range(terms.shape[1]):
        for side in range(2):
            sign = np.float32(1 - 2 * side)
            for i in range(terms.shape[3]):
                even_re = terms[0, field, 0, i] + sign * terms[1, field, 1, i]
                even_im = terms[1, field, 0, i] - sign * terms[0, field, 1, i]
                odd_re = terms[3, field, 0, i] - sign * terms[2, field, 1, i]
                odd_im = -terms[2, field, 0, i] - sign * terms[3, field, 1, i]
                re, im = even_re + odd_re, even_im + odd_im
                quadrants[2 * side, i] += re * re + im * im
                re, im = even_re - odd_re, even_im - odd_im
                quadrants[2 * side + 1, i] += re * re + im * im
