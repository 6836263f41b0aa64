"""Eigen-recovery: from a window in any form to its leading eigenfunctions."""

from dataclasses import dataclass
from typing import Literal, get_args

import msgspec
import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.common.flags import merged
from capastream.dsp.covariance.window import Window
from capastream.dsp.subspace.block_lanczos import BlockLanczos
from capastream.dsp.subspace.dense_evd import CovarianceSolver, KernelSolver
from capastream.dsp.subspace.eigensolver import SPARE_PAIRS, Request, Solver
from capastream.dsp.subspace.model_order import Criterion
from capastream.dsp.subspace.noise_equalisation import NoiseEqualiser
from capastream.errors import InputError

MAX_SOURCES = 64


class Subspace(msgspec.Struct, frozen=True, kw_only=True):
    """The signal in one window, after whitening."""

    edges: list[int]
    counts: list[int]
    flags: list[str]
    response: np.ndarray
    """The size of a unit plane wave at each whitened node: zero at a dead one."""
    vectors: np.ndarray
    """(pairs, N): the leading eigenfunctions at the nodes, as orthonormal rows."""
    values: np.ndarray
    """Their eigenvalues, then a few from the noise."""
    subwindow_shares: np.ndarray
    """(sub-windows, pairs, pairs): when each was active. The sub-windows sum to the identity."""
    mean: np.ndarray | None = None
    """The mean snapshot."""
    rank: int = 0
    """How many of them are above the noise."""
    noise: float = 0.0
    threshold: float = 0.0
    snapshots: float = 0.0
    """The number of good snapshots; fewer where the noise is not white."""
    sources: int | None = None
    """The number of sources, if given."""
    max_sources: int = 0
    correlations: np.ndarray | None = None
    """The whitened covariance itself, where the noise is too coloured for eigenpairs to do."""


def _is_count(value: object) -> bool:
    return (
        isinstance(value, int | np.integer) and value is not True and 1 <= int(value) <= MAX_SOURCES
    )


@dataclass(frozen=True, kw_only=True)
class DecompositionSettings:
    sources: int | Literal["auto"] = "auto"
    max_sources: int = 16
    criterion: Criterion = "edge"
    level_noise: bool = True
    tolerance: float = 0.03
    """The matrix-free form's numerical error, as a share of the statistical error."""

    def __post_init__(self) -> None:
        for name, count in (("sources", self.sources), ("max_sources", self.max_sources)):
            if (name, count) != ("sources", "auto") and not _is_count(count):
                raise InputError(f"{name} must be from 1 to {MAX_SOURCES}, not {count!r}")
        if self.criterion not in get_args(Criterion):
            raise InputError(f"unknown criterion {self.criterion!r}; use 'edge', 'mdl' or 'aic'")

    def check(self, nodes: int, window: int) -> None:
        if self.sources != "auto" and self.sources >= min(nodes, window):
            limit = f"{nodes} nodes" if nodes <= window else f"a window of {window} snapshots"
            raise InputError(
                f"{self.sources} sources are too many for {limit}; "
                f"ask for at most {min(nodes, window) - 1}, or for auto"
            )


class Decomposition:
    """Give it a stream's windows in order: each solution starts from the last."""

    def __init__(self, array: Array, settings: DecompositionSettings | None = None) -> None:
        self.settings = settings or DecompositionSettings()
        self._array = array
        self._equaliser = NoiseEqualiser(array.whitening, directional=array.pattern is not None)
        self._lanczos: BlockLanczos | None = None

    def update(self, window: Window) -> Subspace:
        settings, snapshots = self.settings, sum(window.counts)
        settings.check(self._array.nodes, window.stop - window.start)
        sources = None if settings.sources == "auto" else int(settings.sources)
        most = max(settings.max_sources, sources or 0)
        # A moving source can raise several eigenvalues.
        request = Request(sources, most + max(8, most // 2), settings.criterion)
        if window.form == "snapshots" and not self._advance(window, request):
            return self._empty(window, "gap")
        if snapshots <= (sources or 1):
            return self._empty(window)
        solver = self._solver(window, request)
        if self._array.noise_model.correlation is not None:
            response = self._array.whitening.copy()
            response[window.masked] = 0
            response[self._equaliser.silent(solver.power) * settings.level_noise] = 0
            if np.count_nonzero(response) <= (sources or 1):
                return self._empty(window, "dead_channel")
            solver = CovarianceSolver(self._whitened(window, response), request)
            gain = (response > 0).astype(float)
            pairs = solver.solve(gain)
        elif settings.level_noise:
            pairs = self._equaliser.solve(solver, snapshots, sources, window.masked)
            gain, response = self._equaliser.gain, self._equaliser.response
        else:
            gain = response = self._array.whitening.copy()
            gain[window.masked] = 0
            pairs = solver.solve(gain if (gain * solver.power).any() else self._array.whitening)
        if np.count_nonzero(response * solver.power) <= (sources or 1):
            return self._empty(window, "dead_channel")
        dead = np.count_nonzero(response) + len(window.masked) < len(response)
        return Subspace(
            edges=window.edges,
            counts=window.counts,
            flags=[*window.flags, "dead_channel"] if dead else window.flags,
            mean=solver.mean * gain,
            response=response,
            vectors=pairs.vectors,
            values=pairs.values[: len(pairs.vectors) + SPARE_PAIRS],
            subwindow_shares=pairs.subwindow_shares,
            rank=pairs.floor.rank,
            noise=pairs.floor.noise,
            threshold=pairs.floor.threshold,
            snapshots=float(pairs.floor.snapshots),
            sources=sources,
            max_sources=most,
            correlations=pairs.correlations,
        )

    def _whitened(self, window: Window, response: np.ndarray) -> Window:
        if window.form != "covariance":
            raise InputError("correlated noise needs the accumulator's covariance form")
        rows = self._array.noise_model.whiten(np.eye(len(response)), response)
        sums = None if window.sums is None else window.sums @ rows
        return replace(window, matrix=rows.T @ window.matrix @ rows.conj(), sums=sums)

    def _advance(self, window: Window, request: Request) -> bool:
        if self._lanczos is None or window.previous_stop is None:
            self._lanczos = BlockLanczos(self._array, self.settings.tolerance)
        return self._lanczos.advance(window, request)

    def _solver(self, window: Window, request: Request) -> Solver:
        if window.form == "covariance":
            return CovarianceSolver(window, request)
        if window.form == "kernel":
            return KernelSolver(window, request, self._array.whitening)
        assert self._lanczos is not None
        return self._lanczos

    def _empty(self, window: Window, *flags: str) -> Subspace:
        return Subspace(
            edges=window.edges,
            counts=window.counts,
            flags=merged(window.flags, flags),
            response=self._array.whitening,
            vectors=np.empty((0, self._array.nodes), complex),
            values=np.empty(0),
            subwindow_shares=np.empty((len(window.counts), 0, 0), complex),
        )
