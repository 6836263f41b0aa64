"""Puts a front end's channels in order, and corrects their gains."""

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.conditioning import Conditioning
from capastream.dsp.clipping import ClipWatch
from capastream.dsp.sliding import as_snapshots


class Corrector:
    """Applies all of an array's conditioning but the selection of a channel."""

    def __init__(self, array: Array) -> None:
        self.array, self._steps = array, array.conditioning
        self._corrections = self._steps.corrections()
        self._watch = ClipWatch()
        self.masked = self._steps.masked()
        self.output = array.replace(conditioning=Conditioning(select=self._steps.select))

    def snapshots(self, samples: np.ndarray) -> tuple[np.ndarray, list[int], list[str]]:
        """The corrected samples, the nodes to leave out, and flags."""
        samples = as_snapshots(samples, self.array)
        if self._steps.channel_map:
            samples = samples.take(self._steps.channel_map, axis=1)
        clipping = set(self._watch.push(samples)) - set(self.masked)
        if self._steps.conjugate:
            samples = samples.conj()
        if self._corrections is not None:
            with np.errstate(all="ignore"):  # What is not finite gets its flag further on.
                samples = samples * self._corrections.astype(np.complex64)
        if self.masked and not np.isfinite(samples[:, self.masked]).all():
            samples = samples.copy()
            samples[:, self.masked] = 0
        # Where most channels clip, they are still better than none.
        spare = 2 * (len(clipping) + len(self.masked)) < self.array.nodes
        masked = sorted({*self.masked, *clipping}) if spare else self.masked
        return samples, masked, ["clipping"] if clipping else []

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        if self._steps.channel_map:
            matrix = matrix[np.ix_(self._steps.channel_map, self._steps.channel_map)]
        matrix = np.array(matrix.conj() if self._steps.conjugate else matrix, complex)
        matrix[self.masked] = matrix[:, self.masked] = 0
        if self._corrections is not None:
            with np.errstate(all="ignore"):
                matrix *= np.outer(self._corrections, self._corrections.conj())
        return matrix
