"""Eigen-recovery: from a window in any form to its signal subspace."""

from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.dsp.channelizer.channelizer import IMAGE_REJECTION, BinWindow
from capastream.dsp.common.flags import merged
from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.covariance.window import Window
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.bad_elements import bad_elements, element_snrs
from capastream.dsp.noise.floor import DYNAMIC_RANGE, Criterion, NoiseFloors
from capastream.dsp.noise.model import NoiseEstimate
from capastream.dsp.subspace.bin_iteration import BinIteration
from capastream.dsp.subspace.bin_solver import BinSolver
from capastream.dsp.subspace.combined.looks import live_chains
from capastream.dsp.subspace.combined.solver import solve_looks
from capastream.dsp.subspace.dense_evd import CovarianceSolver, KernelSolver
from capastream.dsp.subspace.eigensolver import (
    SPARE_PAIRS,
    Eigenpairs,
    NarrowbandSolver,
    Request,
    Solver,
    whitened,
)
from capastream.dsp.subspace.matrix_free.solver import MatrixFreeSolver
from capastream.dsp.subspace.prescreen import Prescreen, has_narrow_beams, prescreen_scans
from capastream.dsp.subspace.subspace import LookTable, Subspace
from capastream.dsp.subspace.whitening import FITTED_NODES, Whitener, overflows, signal_powers
from capastream.errors import InputError, check_numbers
from capastream.settings import Settings, setting

MAX_SOURCES = 64
TOLERANCE = 0.03
"""The matrix-free form's numerical error, as a share of the statistical error."""


class DecompositionSettings(Settings):
    sources: int | Literal["auto"] = setting(
        "auto", "The number of sources.", live=True, ge=1, le=MAX_SOURCES, kw_only=False
    )
    max_sources: int = setting(16, "The most that 'auto' reports.", live=True, ge=1, le=MAX_SOURCES)
    criterion: Criterion = setting(
        "edge",
        "How the model order is chosen: by the Tracy-Widom 'edge', by 'mdl' or by 'aic'.",
        live=True,
    )
    level_noise: bool = setting(
        True, "Whether to learn noise that is uneven or correlated, and leave dead nodes out."
    )
    false_alarm: float = setting(
        FALSE_ALARM,
        "The largest probability of a detection in a window with no source.",
        live=True,
        ge=1e-12,
        le=0.5,
    )


class Decomposition:
    """Give it a stream's windows in order: each solution starts from the last.

    If it `steers`, the matrix-free form gives steered beams' estimates of the sources' waves. They
    fit as well as eigenvectors, and a weak or moving source's take far less work. `remove_dc` is
    for a combiner, whose DC offsets the scanner cannot take out.
    """

    def __init__(
        self,
        array: Array,
        settings: DecompositionSettings | None = None,
        steers: bool = False,
        tolerance: float = TOLERANCE,
        remove_dc: bool = True,
    ) -> None:
        check_numbers(tolerance=tolerance)
        if tolerance is None or not 0 <= tolerance <= 1:
            raise InputError(
                "`tolerance=` is the eigensolver's error as a share of the statistical error, "
                f"from 0 to 1, not {tolerance}; the array's own tolerance is set on the array"
            )
        self.settings = settings or DecompositionSettings()
        self._steers, self._tolerance, self._remove_dc = steers, tolerance, remove_dc
        self._array, self._whitener = array, Whitener(array)
        self._sound = 0, np.zeros(array.nodes)
        self._matrix_free: MatrixFreeSolver | None = None
        self._bin_iteration = BinIteration()
        self._prescreen: tuple[object, Prescreen] | None = None

    def check(self, settings: DecompositionSettings) -> None:
        count, unit = self._array.receivers, self._array.receiver_unit
        if count < 2:
            raise InputError(
                "one chain gives a direction only with known waveforms; give `pilots=`"
            )
        if settings.sources != "auto" and settings.sources >= count:
            raise InputError(
                f"{settings.sources} sources are too many for {count} {unit}; "
                f"ask for at most {count - 1}, or for auto"
            )

    def steer(self, steers: bool) -> None:
        """Change between steered beams and eigenvectors, from the next window on."""
        if steers != self._steers and self._matrix_free is not None:
            self._matrix_free.steer(steers)
        self._steers = steers

    def update(self, window: Window | BinWindow) -> Subspace:
        if isinstance(window, BinWindow):
            return self._of_bins(window)
        self.check(self.settings)
        if window.dwells is not None:
            return self._combined(window)
        if window.form == "snapshots" and not self._advance(window):
            return self._subspace(window, None, flags=["gap"])
        if not (count := sum(window.counts)):
            return self._subspace(window, None)
        solver: NarrowbandSolver
        if window.form == "covariance":
            mean = None if window.sums is None else window.sums / count
            solver = CovarianceSolver(window.matrix[None], np.array([count], float), mean)
        elif window.form == "kernel":
            solver = KernelSolver(window, self._array.whitening)
        else:
            assert self._matrix_free is not None
            solver = self._matrix_free
        subspace, pairs = self._solved(window, solver, self._request())
        return subspace if pairs is None else self._narrowband(window, subspace, solver, pairs)

    def begin(self, window: Window) -> Subspace:
        """Take a `partial` window under the stated noise, so that the first whole one starts from
        a good basis."""
        array, request = self._array, self._request()
        self.check(self.settings)
        self._advance(window)
        assert self._matrix_free is not None
        if array.noise_model.correlation is not None or array.noise_spectrum is not None:
            return self._subspace(window, None, partial=True)
        pairs = self._matrix_free.solve(request, array.whitening, None)
        stated = NoiseEstimate(array.whitening, array.whitening)
        return replace(self._subspace(window, pairs, partial=True), noise_estimate=stated)

    def _request(self, least: int | None = None) -> Request:
        settings = self.settings
        sources = None if settings.sources == "auto" else int(settings.sources)
        most = max(settings.max_sources, sources or 0)
        cap = most + max(8, most // 2)  # A moving source can raise several eigenvalues.
        return Request(least or sources, cap, settings.criterion, settings.false_alarm)

    def _advance(self, window: Window) -> bool:
        if self._matrix_free is None or window.previous_stop is None:
            self._matrix_free = MatrixFreeSolver(self._array, self._tolerance, self._steers)
        return self._matrix_free.advance(window)

    def _solved(
        self, window: Window | BinWindow, solver: Solver, request: Request
    ) -> tuple[Subspace, Eigenpairs | None]:
        """With the bad elements left out, and the noise whitened."""
        array, learns, powers = self._array, self.settings.level_noise, solver.powers.sum(axis=0)
        live = np.ones(array.nodes, bool)
        live[window.masked] = False
        dead = live & (powers <= DYNAMIC_RANGE**2 * powers.max()) & learns
        incoherent, nodes = dead & False, np.flatnonzero(live & ~dead)

        def judge(snrs: np.ndarray) -> None:
            whitening, total = array.whitening[nodes], solver.snapshots.sum()
            found = bad_elements(snrs, powers[nodes], whitening, total, request.false_alarm)
            dead[nodes], incoherent[nodes] = found
            self._sound = (0 if (dead | incoherent).any() else window.edges[-1]), powers

        # A directional element may have every source in its null.
        judged = learns and array.pattern is None and len(nodes) > 2
        judged = judged and not self._is_as_judged(window, powers)
        direct = len(nodes) <= min(FITTED_NODES, solver.snapshots.min() / 2)
        if judged and direct:
            covariances = solver.covariances(nodes)
            if solver.mean is not None:  # DC offsets are coherent on every node.
                covariances = covariances - np.outer(solver.mean[nodes], solver.mean[nodes].conj())
            judge(element_snrs(covariances, solver.snapshots))
        live &= ~(dead | incoherent)
        if np.count_nonzero(live * powers) <= (request.least or 1):
            return self._subspace(window, None, _listed(dead), flags=["dead_channel"]), None
        band = window.band if isinstance(window, BinWindow) else None
        span = (window.edges[0], window.edges[-1]) if learns else None
        pairs = self._whitener.solve(solver, request, live, band, span)
        noise = self._whitener.estimate
        judged &= not direct and noise.decorrelation is None
        if judged and pairs.floors.snapshots.min() > 1 and not overflows(pairs, request):
            signals = signal_powers(pairs).sum(axis=0)[nodes]
            judge(signals / np.maximum((powers * noise.gains**2)[nodes] - signals, 1e-9 * signals))
        subspace = self._subspace(window, pairs, _listed(dead), incoherent=_listed(incoherent))
        return subspace.without(subspace.dead) if subspace.dead else subspace, pairs

    def _is_as_judged(self, window: Window | BinWindow, powers: np.ndarray) -> bool:
        """Whether all elements were sound in a window that overlaps, and have the same power."""
        stop, before = self._sound
        return window.edges[0] < stop and bool((abs(powers - before) < before / 10).all())

    def _narrowband(
        self, window: Window, subspace: Subspace, solver: NarrowbandSolver, pairs: Eigenpairs
    ) -> Subspace:
        """With what shows DC offsets, IQ images and sources under the eigenvalue threshold."""
        array, noise, floors = self._array, self._whitener.estimate, pairs.floors
        transforms, more = subspace.transforms, dict[str, Any]()
        if solver.mean is not None:
            more["mean"] = whitened(solver.mean, noise.gains, transforms)
        weakest = pairs.values[0, floors.ranks[0] - 1] - floors.noise[0]
        if (
            window.pseudo is not None
            and floors.ranks[0] > 1
            and pairs.values[0, 0] > IMAGE_REJECTION * weakest
        ):
            assert isinstance(solver, CovarianceSolver)
            filters = solver.filters[0].conj()
            more["pseudo"] = filters @ window.pseudo @ filters.T
        resolved = floors.snapshots[0] > 1 and floors.noise[0] > DYNAMIC_RANGE * pairs.values[0, 0]
        # A diffuse field is never quite uniform, so faint beams under a learned one are its.
        resolved &= transforms is None or array.noise_covariance is not None
        if resolved and self.settings.criterion == "edge" and has_narrow_beams(array):
            if self._prescreen is None or self._prescreen[0] is not noise.gains:
                manifold = Manifold(prescreen_scans(array), noise.response, transforms)
                self._prescreen = noise.gains, Prescreen(manifold)
            more["beams"] = self._prescreen[1].look(solver, pairs, self._request())
        return replace(subspace, **more)

    def _of_bins(self, window: BinWindow) -> Subspace:
        if not len(window.starts):
            return self._subspace(window, None, band=window.band)
        # A bin with no eigenvalue over the threshold gives its strongest: together they may pass.
        solver = BinSolver(window, self._array, self._bin_iteration)
        subspace, pairs = self._solved(window, solver, self._request(least=1))
        band = window.band
        if pairs is not None:
            band = replace(band, moments=solver.frequency_moments())
        return replace(subspace, band=band)

    def _combined(self, window: Window) -> Subspace:
        """Each pattern has its own channels y = C x, and so is decomposed as a bin is."""
        live, dead = live_chains(window)
        if not any(window.counts) or np.count_nonzero(live) <= (self._request().least or 1):
            return self._subspace(window, None, dead, ["dead_channel"] * any(window.counts))
        looks, pairs = solve_looks(
            window, self._array, live, self._request(), self._remove_dc, self.settings.level_noise
        )
        table = LookTable(
            times=looks.centres,
            portions=looks.counts / looks.counts.sum(),
            combiners=looks.transforms,
            covariances=looks.covariances,
        )
        plain = NoiseEstimate(*np.ones((2, self._array.nodes)))
        return replace(self._subspace(window, pairs, dead, looks=table), noise_estimate=plain)

    def _subspace(
        self,
        window: Window | BinWindow,
        pairs: Eigenpairs | None,
        dead: list[int] | None = None,
        flags: list[str] | None = None,
        **more: Any,
    ) -> Subspace:
        settings, request = self.settings, self._request()
        if pairs is None:
            none, shares = np.empty(0), np.empty((0, len(window.counts), 0, 0), complex)
            vectors = np.empty((0, 0, self._array.nodes), complex)
            floors = NoiseFloors(np.empty(0, int), none, none, none)
            pairs = Eigenpairs(np.empty((0, 0)), vectors, shares, floors)
        return Subspace(
            edges=window.edges,
            counts=window.counts,
            flags=merged(window.flags, flags or [], ["dead_channel"] if dead else []),
            noise_estimate=self._whitener.estimate,
            vectors=pairs.vectors,
            values=pairs.values[:, : pairs.vectors.shape[1] + SPARE_PAIRS],
            shares=pairs.shares,
            **pairs.floors._asdict(),
            dead=dead or [],
            sources=request.least,
            max_sources=max(settings.max_sources, request.least or 0),
            false_alarm=settings.false_alarm,
            **more,
        )


def _listed(nodes: np.ndarray) -> list[int]:
    return list(np.flatnonzero(nodes).tolist())
