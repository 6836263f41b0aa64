"""Follows the signal subspace of a sliding window, starting each window from the last one's basis.

The basis is either a set of steered beams or, for a scanner that needs them, true eigenvectors.
Lanczos steps also stand in wherever the window holds something that no beam matches.
"""

import math

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.covariance.window import Window
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.subspace.eigensolver import SPARE_PAIRS, BeamPowers, Request
from capastream.dsp.subspace.matrix_free.beam_scan import (
    MOST_NOMINATIONS,
    BeamScan,
    suits_beam_scan,
)
from capastream.dsp.subspace.matrix_free.block_lanczos import (
    MARGINAL,
    converged,
    spare_count,
    step_from,
)
from capastream.dsp.subspace.matrix_free.covariance_operator import (
    SINGLE_ROUNDING,
    CovarianceOperator,
)
from capastream.dsp.subspace.matrix_free.held_beams import HeldBeams
from capastream.dsp.subspace.matrix_free.rayleigh_ritz import NoiseFloor, Ritz, RitzSpace, Solution
from capastream.dsp.subspace.matrix_free.steered_beams import THRESHOLD_SHARE, BeamSteering
from capastream.dsp.subspace.prescreen import prescreen_scans

# Lanczos steps from a random start: to lift a weak source out of the noise, and a strong one.
_BLIND_STEPS, _FIRST_STEPS = 14, 3
# Single precision serves while it rounds the strongest eigenvalue by this share of the noise.
_MOST_ROUNDING = 0.1


class SubspaceTracker:
    """Snapshots that come whitened need that `whitening`: its gains and its matrix."""

    def __init__(
        self,
        array: Array,
        tolerance: float,
        steers: bool,
        whitening: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._array, self._tolerance, self._whitening = array, tolerance, whitening
        self._scans = suits_beam_scan(array)
        self._steers = steers and self._scans
        self._window = CovarianceOperator(array.nodes)
        self._scan: BeamScan | None = None
        self._random = np.random.default_rng(0)
        self._complete_from = self._start = self._nominated = 0
        self._cold = True
        """Whether the basis is new, or was made for other snapshots or gains."""
        self._unsearched = 1.0
        """The share of the window that is new since the last search without a start vector."""
        self._searched_noise = 0.0
        self.power, self.mean = np.zeros(array.nodes), np.zeros(array.nodes, complex)

    def advance(self, window: Window) -> bool:
        """Slide to `window`. False means that rows it builds on never reached this solver."""
        if self._window.advance(window):
            fresh = (window.stop - (window.previous_stop or 0)) / (window.stop - window.start)
            self._unsearched = min(1.0, self._unsearched + fresh)
        else:
            self._complete_from = window.previous_stop or window.start
            self._cold, self._unsearched = True, 1.0
        if window.start == self._start:  # The first window grows, and so shows its noise better.
            self._searched_noise = math.inf
        self._start = window.start
        self.mean, power = self._window.moments.sum(axis=0) * (1 / max(1, self._window.snapshots))
        self.power = power.real.copy()
        return window.start >= self._complete_from

    def solve(self, request: Request, gain: np.ndarray) -> Solution:
        window = self._window
        if gain is not window.gain and not np.array_equal(gain, window.gain):
            self._cold, self._unsearched = True, max(self._unsearched, 0.5)
            window.regain(gain)
        space = RitzSpace(window, request, float(self.power @ gain**2), self._random)
        ritz = self._tracked(space)
        rounding = SINGLE_ROUNDING * ritz.estimates[0] / max(ritz.floor.noise, 1e-300)
        if rounding > _MOST_ROUNDING and not window.precise:
            window.precise, self._cold, self._unsearched = True, True, 1.0
            space.keep(ritz, ritz.floor.rank + 1)
            window.regain(gain)
            return self.solve(request, gain)
        window.precise &= rounding > _MOST_ROUNDING / 10
        kept = request.rows(ritz.floor.rank, len(ritz.values)) + spare_count(space)
        if self._has_beams:
            kept = self._count_beams(space, ritz)
        self._solution, self._ritz = space.solution(ritz, kept), ritz
        self._beam_powers = self._scan.beam_powers(ritz) if self._scan and self._scanned else None
        # Beneath the signal, Lanczos vectors have fitted the noise, and would pass for beams on it.
        space.keep(ritz, ritz.floor.rank if self._steers and not self._has_beams else kept)
        for part in window.subwindows:
            part.is_fresh = False
        return self._solution

    def rest(self) -> None:
        """Drop the basis, so that windows can pass at little cost while nobody solves them."""
        self._window.forget_basis()
        self._cold, self._unsearched = True, 1.0

    def steer(self, steers: bool) -> None:
        self._steers = steers and self._scans
        self.rest()

    def subwindow_rows(self) -> list[np.ndarray]:
        return [part.rows for part in self._window.subwindows]

    def beam_powers(self, rank: int) -> BeamPowers | None:
        """From the scan, if the last solution kept it up."""
        return self._beam_powers if rank == self._ritz.floor.rank else None

    def beam_products(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._held.products(waves, self._solution)

    def _count_beams(self, space: RitzSpace, ritz: Ritz) -> int:
        """Beneath the signal, those stay that the scan asks for or that hold some power."""
        floor = ritz.floor
        level = floor.noise + THRESHOLD_SHARE / 2 * floor.least_power(self._window.nodes)
        faint = min(int(np.count_nonzero(ritz.values[floor.rank :] > level)), MOST_NOMINATIONS)
        return max(floor.rank + max(faint, self._nominated), space.request.least or 1)

    def _tracked(self, space: RitzSpace) -> Ritz:
        window, least = self._window, space.request.least
        if self._cold:
            self._held = HeldBeams(window)
            self._steering = BeamSteering(window, self._array.sky.phases)
            if self._scans:
                manifold = Manifold(
                    prescreen_scans(self._array), *self._whitening or (window.gain,)
                )
                self._scan = BeamScan(manifold, window, self._steering)
        self._has_beams, self._scanned, self._nominated = self._steers and not self._cold, False, 0
        if not len(window.basis):
            count = 1 if self._has_beams else SPARE_PAIRS + (least or 0)
            space.extend(space.random_vectors(count), predicted=self._has_beams)
        ritz = before = space.pairs(self._has_beams)
        if self._scan is not None:
            ritz = self._refined(space, ritz, _FIRST_STEPS * self._cold)
            # Fixed and strong sources that make up a given count leave no place for a weak one.
            if not (least and ritz is before and ritz.strong >= least):
                ritz = self._with_newcomers(space, ritz, self._scan)
        blind = self._must_search(space, ritz.floor)
        if blind or self._scan is None:
            steps = math.ceil(_BLIND_STEPS * math.sqrt(self._unsearched)) if blind else 0
            rank, ritz = ritz.floor.rank, space.pairs() if self._has_beams else ritz
            ritz, self._has_beams = converged(space, ritz, self._tolerance, steps), False
            self._scanned &= ritz.floor.rank == rank
        if blind or self._cold:
            self._cold, self._unsearched, self._searched_noise = False, 0.0, ritz.floor.noise
        return ritz

    def _refined(self, space: RitzSpace, ritz: Ritz, searches: int = 0) -> Ritz:
        if self._has_beams:
            return self._steering.steered(space, ritz)
        if len(innovations := self._steering.innovations(space, ritz)):
            space.extend(innovations)
            ritz = space.pairs()
        marginal = ritz.count_over(MARGINAL) < ritz.floor.rank
        return converged(space, ritz, self._tolerance, max(searches, 2 * marginal))

    def _with_newcomers(self, space: RitzSpace, ritz: Ritz, scan: BeamScan) -> Ritz:
        rank = -1
        while rank < ritz.floor.rank and ritz.floor.noise > 0:
            rank = ritz.floor.rank
            beams, self._nominated, are_points = scan.nominations(ritz)
            if not len(beams):
                break
            self._has_beams &= are_points
            if self._has_beams:
                space.extend(beams)
            else:
                # Midway between the scan's threshold and the weakest source that can be detected.
                power = (1 + THRESHOLD_SHARE) / 2 * ritz.floor.least_power(self._window.nodes)
                step_from(space, beams, ritz.floor.noise + power)
            ritz = self._refined(space, space.pairs(self._has_beams))
        self._scanned = ritz.floor.rank <= rank
        return ritz

    def _must_search(self, space: RitzSpace, floor: NoiseFloor) -> bool:
        """Whether something that matters could be outside the basis, with no beam to show it."""
        least = space.request.least
        short = floor.rank < (least or 0)
        if self._cold:
            return short or self._scan is None
        if self._scan is None and (short or least is None):
            return True
        # A strong newcomer of any shape shows in the power left unexplained.
        wobble = math.sqrt(2 / (self._window.snapshots * len(self.power)))
        self._searched_noise = min(self._searched_noise, floor.noise * (1 + 3 * wobble))
        return floor.noise > self._searched_noise * (1 + 5 * wobble)
