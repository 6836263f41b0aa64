"""The one noise model: the noise's covariance is σ² Q, where Q is known and σ² is not."""

import math
from typing import Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from capastream.errors import InputError

# Every message carries the matrix.
_MAX_CORRELATED_NODES = 1024
# Whitening would otherwise magnify the rounding of single-precision samples.
_LEAST_EIGENVALUE = 1e-8


class PackedMatrix(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A Hermitian matrix, as it travels and is stored."""

    values: bytes
    """The real part plus the imaginary, as little-endian float64, row by row."""

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        return cls((matrix.real + matrix.imag).astype("<f8").tobytes())

    def matrix(self) -> np.ndarray:
        nodes = math.isqrt(len(self.values) // 8)
        sums = np.frombuffer(self.values, "<f8", nodes**2).reshape(nodes, nodes)
        return (sums + sums.T) / 2 + 0.5j * (sums - sums.T)


def checked_covariance(given: ArrayLike, nodes: int) -> np.ndarray:
    """Q as each node's variance, or as a matrix if it is not diagonal."""
    try:
        covariance = np.array(given, complex)
    except (TypeError, ValueError):
        covariance = np.empty(0)
    if covariance.shape not in ((nodes,), (nodes, nodes)) or not np.isfinite(covariance).all():
        raise InputError(
            f"noise_covariance must be {nodes} finite variances, or a {nodes} × {nodes} matrix"
        )
    variances = (covariance if covariance.ndim == 1 else covariance.diagonal()).real
    if not (variances > 0).all():
        raise InputError("noise_covariance must give every node a positive variance (not in dB)")
    if np.count_nonzero(covariance) == nodes:
        return variances.copy()
    if nodes > _MAX_CORRELATED_NODES:
        raise InputError(f"a full noise_covariance can have {_MAX_CORRELATED_NODES} nodes at most")
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    if abs(correlation - correlation.conj().T).max() > 1e-4:
        raise InputError("noise_covariance must be Hermitian, as E[n nᴴ] is")
    if np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            "noise_covariance must be positive definite; add the receivers' own noise to its "
            "diagonal, or measure it from more snapshots"
        )
    return covariance


class NoiseModel:
    """Whitening is in two steps: a factor for each node, then a matrix if the nodes correlate."""

    def __init__(self, whitening: np.ndarray, correlation: np.ndarray | None = None) -> None:
        self.whitening, self.correlation = whitening, correlation
        self._last: tuple[bytes, np.ndarray] | None = None

    @classmethod
    def of(cls, covariance: np.ndarray) -> "NoiseModel":
        if covariance.ndim == 1:
            return cls(covariance**-0.5)
        whitening = covariance.diagonal().real ** -0.5
        return cls(whitening, covariance * np.outer(whitening, whitening))

    def decorrelation(self, live: np.ndarray) -> np.ndarray:
        """The Hermitian matrix of the second step, which uses the `live` nodes alone."""
        assert self.correlation is not None
        if (last := self._last) is None or last[0] != live.tobytes():
            values, axes = np.linalg.eigh(self.correlation[np.ix_(live, live)])
            matrix = np.zeros(self.correlation.shape, complex)
            matrix[np.ix_(live, live)] = axes * values**-0.5 @ axes.conj().T
            last = self._last = live.tobytes(), matrix
        return last[1]

    def whiten(self, rows: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """(..., nodes). `gains` take the first step's place, with zero for a node left out."""
        gains = self.whitening if gains is None else gains
        if self.correlation is None:
            return rows * gains
        return rows * gains @ self.decorrelation(gains > 0).T
