"""The products of the prescreen's beams, which are kept up while it goes on asking for them."""

from typing import NamedTuple

import numpy as np

from capastream.dsp.subspace.matrix_free.covariance_operator import CovarianceOperator
from capastream.dsp.subspace.matrix_free.rayleigh_ritz import Solution

# A beam serves for a wave while it loses no more than this share of that wave's power, and gains
# no more than this share of the noise's from the signal subspace.
_MOST_ERROR = 0.05


class _Beam(NamedTuple):
    wave: np.ndarray
    products: dict[tuple[int, int], np.ndarray]
    """By the span of each sub-window."""


class HeldBeams:
    def __init__(self, window: CovarianceOperator) -> None:
        self._window, self._beams = window, list[_Beam]()

    def products(self, waves: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """A beam for each of the unit `waves`, and the covariance times it."""
        window, rank = self._window, solution.floor.rank
        parts = {(part.start, part.stop): part for part in window.subwindows}
        usable = [
            beam
            for beam in self._beams
            if solution.values[:rank] @ abs(solution.vectors[:rank] @ beam.wave.conj()) ** 2
            < _MOST_ERROR * solution.floor.noise
        ]
        self._beams = []
        for asked in waves:
            near = (
                each for each in usable if abs(np.vdot(each.wave, asked)) ** 2 > 1 - _MOST_ERROR
            )
            wave, known = next(near, _Beam(asked, {}))
            self._beams.append(_Beam(wave, {span: known[span] for span in parts if span in known}))
        for span, part in parts.items():
            if lacking := [beam for beam in self._beams if span not in beam.products]:
                products = window.multiply(part, np.array([beam.wave for beam in lacking]))
                for beam, product in zip(lacking, products, strict=True):
                    beam.products[span] = product
        beams, totals = np.empty_like(waves), np.empty_like(waves)
        for row, beam in enumerate(self._beams):
            beams[row], totals[row] = beam.wave, sum(beam.products.values())
        return beams, totals / window.snapshots
