"""Least squares on the pilots, in segments of a window over which the channel is constant."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.common.waveforms import delayed
from capastream.dsp.noise.floor import tracy_widom_threshold

_SHIFTS = 32
_RIDGE = 1e-9


class Lock(NamedTuple):
    delay: float = 0.0
    """The snapshot at which the pilot starts."""
    offset: float = 0.0
    """Of its carrier, in cycles a snapshot."""


class Regression(NamedTuple):
    filters: np.ndarray
    """(B, M, n): times the snapshots, these give the channel vectors."""
    energies: np.ndarray
    """(B, M): the noise's variance over that of each vector's error."""
    residual: np.ndarray


@dataclass(frozen=True)
class Segments:
    """B segments of up to n snapshots in K dimensions, whose noise has the variance 1."""

    samples: np.ndarray
    rows: np.ndarray
    """(B, n): each snapshot's place in the window, consecutive but for −1 at one that is zero."""
    start: int
    """The window's."""

    @cached_property
    def counts(self) -> np.ndarray:
        return np.asarray((self.rows >= 0).sum(axis=1))

    def indices(self, period: int) -> np.ndarray:
        return np.asarray((self.rows + self.start % period) % period)

    def carrier(self, offset: float) -> np.ndarray:
        return np.asarray(np.exp(2j * np.pi * offset * self.rows) * (self.rows >= 0))

    def waveform(self, spectrum: np.ndarray, lock: Lock) -> np.ndarray:
        """(B, n), for the pilot whose one period has this `spectrum`."""
        period = delayed(spectrum, lock.delay)
        return np.asarray(period[self.indices(len(period))] * self.carrier(lock.offset))

    def waveforms(self, spectra: np.ndarray, locks: dict[int, Lock]) -> np.ndarray:
        """(B, n, M)"""
        columns = [self.waveform(spectra[pilot], lock) for pilot, lock in locks.items()]
        return np.stack(columns, axis=2) if columns else np.empty((*self.rows.shape, 0), complex)

    def shifted(self, spectrum: np.ndarray, lock: Lock) -> np.ndarray:
        """(B, shifts, n): that waveform at other delays, conjugated and with unit energy."""
        period = delayed(spectrum, lock.delay).conj()
        shifts = np.linspace(0, len(period), _SHIFTS + 2)[1:-1, None].astype(int)
        copies = period[(self.indices(len(period))[:, None] + shifts) % len(period)]
        copies *= self.carrier(-lock.offset)[:, None]
        return np.asarray(copies / np.sqrt(np.vecdot(copies, copies).real + 1e-300)[..., None])


def regression(waveforms: np.ndarray, samples: np.ndarray) -> Regression:
    gram = waveforms.conj().mT @ waveforms
    inverse = np.linalg.inv(gram + _RIDGE * waveforms.shape[1] * np.eye(gram.shape[1]))
    filters = inverse @ waveforms.conj().mT
    energies = 1 / inverse.diagonal(0, 1, 2).real
    return Regression(filters, energies, samples - waveforms @ (filters @ samples))


class Interference(NamedTuple):
    """The covariance Σ level · u uᴴ of what the pilots do not explain, in each segment."""

    levels: np.ndarray
    """(B, K): 1 where there is only noise."""
    vectors: np.ndarray
    """(B, K, K), as rows."""

    @classmethod
    def of(cls, residual: np.ndarray, counts: np.ndarray) -> "Interference":
        """From so many `counts` of independent snapshots."""
        counts = np.maximum(counts, 1)
        values, columns = np.linalg.eigh(residual.mT @ residual.conj() / counts[:, None, None])
        limits = [
            [tracy_widom_threshold(values.shape[1], count, SIGNIFICANCE)]
            for count in counts.tolist()
        ]
        return cls(np.where(values > np.array(limits), values, 1.0), columns.mT)

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """(B, any, K) `rows`, in the basis of the `vectors`."""
        return np.asarray(rows @ self.vectors.conj().mT / np.sqrt(self.levels)[:, None])

    def seen_by(self, shifted: np.ndarray, residual: np.ndarray) -> "Interference":
        """As it enters one pilot's channel vector.

        Interference that shares the pilot's band or period averages out more slowly than white
        noise. Its correlation with `shifted` copies of the pilot shows by how much.
        """
        powers = (abs(self.whitened(shifted @ residual)) ** 2).mean(axis=1)
        is_raised = powers > critical_value(_SHIFTS, SIGNIFICANCE) / _SHIFTS
        return self._replace(levels=self.levels * np.where(is_raised, powers, 1))
