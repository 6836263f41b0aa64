"""Eigen-recovery: from a window in any form to its leading eigenfunctions."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.flags import merged
from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.covariance.window import SUBWINDOWS, Window
from capastream.dsp.manifold.general import manifold_of
from capastream.dsp.subspace.decorrelation import Decorrelator
from capastream.dsp.subspace.dense_evd import CovarianceSolver, KernelSolver
from capastream.dsp.subspace.diffuse_noise import noise_of
from capastream.dsp.subspace.eigensolver import SPARE_PAIRS, Eigenpairs, Request, Solver
from capastream.dsp.subspace.faint_beams import (
    Background,
    Beams,
    BeamWatch,
    suits_watch,
    watch_grid,
)
from capastream.dsp.subspace.model_order import DYNAMIC_RANGE, Criterion, measured_noise_loss
from capastream.dsp.subspace.motion_follower import MotionFollower
from capastream.dsp.subspace.noise_equalisation import NoiseEqualiser
from capastream.dsp.subspace.noise_learning import NoiseLearner
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError, check_numbers

MAX_SOURCES = 64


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
    false_alarm: float = FALSE_ALARM
    tolerance: float = 0.03
    """The matrix-free form's numerical error, as a share of the statistical error."""

    def __post_init__(self) -> None:
        for name, count in (("sources", self.sources), ("max_sources", self.max_sources)):
            if (name, count) != ("sources", "auto") and not _is_count(count):
                raise InputError(f"{name} must be from 1 to {MAX_SOURCES}, not {count!r}")
        if self.criterion not in get_args(Criterion):
            raise InputError(f"unknown criterion {self.criterion!r}; use 'edge', 'mdl' or 'aic'")
        check_numbers(false_alarm=self.false_alarm)
        if not 1e-12 <= self.false_alarm <= 0.5:
            raise InputError(
                f"`false_alarm=` is a probability from 1e-12 to 0.5, not {self.false_alarm}"
            )

    def check(self, nodes: int) -> None:
        if self.sources != "auto" and self.sources >= nodes:
            raise InputError(
                f"{self.sources} sources are too many for {nodes} nodes; "
                f"ask for at most {nodes - 1}, or for auto"
            )


class _Solution(NamedTuple):
    solver: Solver
    pairs: Eigenpairs
    gain: np.ndarray
    """What multiplies each of the solver's nodes."""
    response: np.ndarray
    diffuse: tuple[float, ...] = ()


class Decomposition:
    """Give it a stream's windows in order: each solution starts from the last."""

    def __init__(self, array: Array, settings: DecompositionSettings | None = None) -> None:
        self.settings = settings or DecompositionSettings()
        self._array = array
        self._equaliser = NoiseEqualiser(array.whitening, directional=array.pattern is not None)
        self._learner = NoiseLearner(array)
        self._decorrelator = Decorrelator(array, self.settings.tolerance)
        self._lanczos: MotionFollower | None = None
        self._watching: tuple[object, BeamWatch] | None = None

    def update(self, window: Window) -> Subspace:
        settings = self.settings
        settings.check(self._array.nodes)
        request = self._request()
        sources = request.least
        if window.form == "snapshots" and not self._advance(window, request):
            return self._empty(window, "gap")
        if not sum(window.counts):
            return self._empty(window)
        plain = self._solver(window, request)
        solution = self._solve(window, plain)
        if solution is None or np.count_nonzero(solution.response * plain.power) <= (sources or 1):
            return self._empty(window, "dead_channel")
        beams, background = self._watched(solution)
        learns = settings.level_noise and self._array.noise_model.correlation is None
        if beams and learns and not solution.diffuse and self._learner.doubts_beams(window):
            self._learner.learn(window, plain, solution.pairs, solution.gain)
            if self._learner.diffuse is not None:
                solution = self._decorrelated(window, plain) or solution
                beams, background = self._watched(solution)
        solver, pairs, gain, response, diffuse = solution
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
            independent=pairs.independent,
            sources=sources,
            max_sources=max(settings.max_sources, sources or 0),
            correlations=pairs.correlations,
            false_alarm=settings.false_alarm,
            level_noise=settings.level_noise,
            diffuse=diffuse,
            beams=beams,
            background=background,
        )

    def begin(self, window: Window) -> None:
        """Take a `partial` window, so that the first whole one starts from a good basis."""
        self.settings.check(self._array.nodes)
        self._advance(window, self._request())
        assert self._lanczos is not None
        # To solve each one would leave a fast stream further behind than to solve none.
        due = len(window.counts) in (1, SUBWINDOWS // 2)
        if due and self._array.noise_model.correlation is None:
            self._lanczos.solve(self._equaliser.gain)

    def _request(self) -> Request:
        settings = self.settings
        sources = None if settings.sources == "auto" else int(settings.sources)
        most = max(settings.max_sources, sources or 0)
        # A moving source can raise several eigenvalues.
        cap, oversampling = most + max(8, most // 2), self._learner.oversampling
        return Request(sources, cap, settings.criterion, settings.false_alarm, oversampling)

    def _solve(self, window: Window, plain: Solver) -> _Solution | None:
        """Under the array's own noise model, or else under the noise that the data show."""
        array, learner, request = self._array, self._learner, plain.request
        if array.noise_model.correlation is not None:
            return self._decorrelated(window, plain)
        if not self.settings.level_noise:
            gain = array.whitening.copy()
            gain[window.masked] = 0
            pairs = plain.solve(gain if (gain * plain.power).any() else array.whitening)
            return _Solution(plain, pairs, gain, gain)
        if learner.diffuse is not None:
            solution = self._decorrelated(window, plain)
            if solution is None or not learner.doubts(window, solution.pairs, request.cap):
                return solution
        pairs = self._equaliser.solve(plain, window.masked)
        if learner.diffuse is not None or learner.doubts(window, pairs, request.cap):
            learner.learn(window, plain, pairs, self._equaliser.gain)
            if learner.diffuse is not None:
                return self._decorrelated(window, plain)
            if learner.oversampling != request.oversampling:
                plain.request = dataclasses.replace(request, oversampling=learner.oversampling)
                pairs = self._equaliser.solve(plain, window.masked)
        pairs = self._equaliser.levelled(plain, pairs, request.least)
        return _Solution(plain, pairs, self._equaliser.gain, self._equaliser.response)

    def _decorrelated(self, window: Window, plain: Solver) -> _Solution | None:
        learned, request = self._learner.diffuse, plain.request
        response = (learned or self._array).whitening.copy()
        response[window.masked] = 0
        response[self._equaliser.silent(plain.power) * self.settings.level_noise] = 0
        if np.count_nonzero(response) <= (request.least or 1):
            return None
        if learned is not None:
            request = dataclasses.replace(request, oversampling=learned.oversampling)
        elif (measured := self._array.noise_snapshots) is not None:
            loss = measured_noise_loss(self._array.nodes, sum(window.counts), measured)
            request = dataclasses.replace(request, oversampling=loss)
        weights = learned.weights if learned else ()
        solver = self._decorrelator.solver(window, plain, request, response, weights)
        gain = (response > 0).astype(float)
        return _Solution(solver, solver.solve(gain), gain, response, weights)

    def _watched(self, solution: _Solution) -> tuple[Beams | None, Background | None]:
        solver, pairs, gain, response, diffuse = solution
        floor, array = pairs.floor, self._array
        wanted = self.settings.criterion == "edge" and floor.white and floor.snapshots > 1
        if not (wanted and suits_watch(array)) or floor.noise < DYNAMIC_RANGE * pairs.values[0]:
            return None, None
        if self._watching is None or self._watching[0] != (response.tobytes(), diffuse):
            noise = noise_of(array, response, diffuse)
            manifold = manifold_of(array, response, watch_grid(array), noise)
            self._watching = (response.tobytes(), diffuse), BeamWatch(manifold)
        return self._watching[1].look(solver, pairs, gain)

    def _advance(self, window: Window, request: Request) -> bool:
        if self._lanczos is None or window.previous_stop is None:
            self._lanczos = MotionFollower(self._array, self.settings.tolerance)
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
