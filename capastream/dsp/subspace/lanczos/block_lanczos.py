"""Warm-started, matrix-free eigendecomposition of a sliding window, by block Lanczos steps.

The basis grows only when a residual shows that it no longer gives the accuracy asked for, or to
look for a source that it does not hold.
"""

import math
from typing import NamedTuple

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.covariance.window import Window
from capastream.dsp.manifold.manifold import Manifold
from capastream.dsp.noise.floor import STRONG
from capastream.dsp.subspace.eigensolver import SPARE_PAIRS, BeamPowers, Request
from capastream.dsp.subspace.lanczos.beamspace_detector import (
    THRESHOLD_SHARE,
    BeamspaceDetector,
    beam_level,
    suits_beamspace,
)
from capastream.dsp.subspace.lanczos.covariance_operator import SINGLE_ROUNDING, CovarianceOperator
from capastream.dsp.subspace.lanczos.rayleigh_ritz import (
    NoiseFloor,
    Solution,
    power_step,
    rayleigh_ritz,
)
from capastream.dsp.subspace.prescreen import prescreen_scans

_MAX_STEPS = 40
# Lanczos steps that lift a weak source out of the noise: from nothing, and from its own beam.
_BLIND_STEPS, _GUIDED_STEPS = 14, 4
# Single precision serves while it rounds the strongest eigenvalue by this share of the noise.
MOST_ROUNDING = 0.1
# In multiples of the threshold.
MARGINAL = 1.1


class _Ritz(NamedTuple):
    """The best approximations to eigenpairs within the basis, in falling order."""

    values: np.ndarray
    rotation: np.ndarray
    """The rows that mix the basis into the vectors."""
    residuals: np.ndarray
    errors: list[float]
    estimates: list[float]
    """The values half a power step on, which the residuals give for free."""
    floor: NoiseFloor

    @property
    def clear(self) -> int:
        """How many stand well above the threshold."""
        return sum(value > MARGINAL * self.floor.threshold for value in self.estimates)


class BlockLanczos:
    """Snapshots that come whitened need that `whitening`: its gains and its matrix."""

    def __init__(
        self, array: Array, tolerance: float, whitening: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self._array, self._tolerance, self._whitening = array, tolerance, whitening
        self._watched_rank: int | None = None
        self._window = CovarianceOperator(array.nodes)
        self._detector: BeamspaceDetector | None = None
        self._random = np.random.default_rng(0)
        self._last_step: tuple[_Ritz, tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None
        self._complete_from = self._start = self._stop = 0
        self._cold = True
        """Whether the basis is new, or was made for other snapshots or gains."""
        self._drifted = False
        """Whether the last window had moved away from the basis that it was given."""
        self._unsearched = 1.0
        """The share of the window that is new since the last search without a start vector."""
        self._searched_noise = 0.0
        self.power, self.mean = np.zeros(array.nodes), np.zeros(array.nodes, complex)

    def advance(self, window: Window) -> bool:
        """Slide to `window`. False means that rows it builds on never reached this solver."""
        fresh = (window.stop - (window.previous_stop or 0)) / (window.stop - window.start)
        self._fresh = min(1.0, fresh)
        if self._window.advance(window):
            self._unsearched = min(1.0, self._unsearched + fresh)
        else:
            self._complete_from = window.previous_stop or window.start
            self._cold, self._unsearched = True, 1.0
        if window.start == self._start:  # The first window grows, and so shows its noise better.
            self._searched_noise = math.inf
        self._start, self._stop = window.start, window.stop
        self._snapshots = sum(window.counts)
        self.mean, power = self._window.moments.sum(axis=0) * (1 / max(1, self._snapshots))
        self.power = power.real.copy()
        return window.start >= self._complete_from

    def solve(self, request: Request, gain: np.ndarray) -> Solution:
        self.request = request
        if self._differs(gain):
            self._cold, self._unsearched = True, max(self._unsearched, 0.5)
            self._window.regain(gain)
        self._trace = float(self.power @ gain**2)
        return self._solved(gain)

    def _solved(self, gain: np.ndarray) -> Solution:
        window, self._products = self._window, self._window.total()
        if not len(window.basis):
            self._extend(self._noise(SPARE_PAIRS + (self.request.least or 0)))
        ritz = self._ritz()
        self._drifted = not self._cold and bool(self._unconverged(ritz))
        if self._cold and suits_beamspace(self._array):
            manifold = Manifold(prescreen_scans(self._array), *self._whitening or (gain,))
            self._detector = BeamspaceDetector(manifold, window)
        self._watched_rank = None
        if self._detector is not None:
            ritz = self._watched(ritz, self._detector)
        blind = self._must_search(ritz.floor)
        if blind or self._detector is None:
            steps = math.ceil(_BLIND_STEPS * math.sqrt(self._unsearched)) if blind else 0
            ritz = self._converged(ritz, steps)
        if blind or self._cold:
            self._cold, self._unsearched, self._searched_noise = False, 0.0, ritz.floor.noise
        rounding = SINGLE_ROUNDING * ritz.estimates[0] / max(ritz.floor.noise, 1e-300)
        if rounding > MOST_ROUNDING and not window.precise:
            window.precise, self._cold, self._unsearched = True, True, 1.0
            window.transform(ritz.rotation[: ritz.floor.rank + 1])
            window.regain(gain)
            return self._solved(gain)
        window.precise &= rounding > MOST_ROUNDING / 10
        return self._recover(ritz)

    def rest(self) -> None:
        """Drop the basis, so that windows can pass at little cost while nobody solves them."""
        self._window.forget_basis()
        self._cold, self._unsearched = True, 1.0

    def products(self, vectors: np.ndarray) -> np.ndarray:
        window = self._window
        if not len(vectors):
            return vectors
        total = sum(window.subwindow_product(part, vectors) for part in window.subwindows)
        return np.asarray(total / self._snapshots)

    def subwindow_rows(self) -> list[np.ndarray]:
        return [part.rows for part in self._window.subwindows]

    def beam_powers(self, signal: np.ndarray) -> BeamPowers | None:
        """From the sketch, if the last solution kept it up."""
        if self._detector is None or self._watched_rank != len(signal):
            return None
        return self._detector.beam_powers(self._snapshots)

    @property
    def _spares(self) -> int:
        """The pairs kept beyond those asked for, from which a new source grows."""
        return 1 + (self.request.least is None)

    def _differs(self, gain: np.ndarray) -> bool:
        return gain is not self._window.gain and not np.array_equal(gain, self._window.gain)

    def _watched(self, ritz: _Ritz, detector: BeamspaceDetector) -> _Ritz:
        """Converge, with the sources that the beamspace detector sees."""
        before, least = ritz, self.request.least
        # A random start needs a few steps to find what is strong, and so does what is marginal.
        ritz = self._converged(ritz, 3 if self._cold else 2 * (ritz.clear < ritz.floor.rank))
        # Fixed and strong sources that make up a given count leave no place for a weak one.
        strong = sum(value > STRONG * ritz.floor.threshold for value in ritz.estimates)
        if least and ritz is before and strong >= least:
            return ritz
        rank = -1
        while rank < ritz.floor.rank < self.request.cap and ritz.floor.noise > 0:
            rank = self._watched_rank = ritz.floor.rank
            signal = self._stepped(ritz)[1][:rank]
            if len(start_vectors := detector.start_vectors(signal, ritz.floor, self._snapshots)):
                self._follow(start_vectors, ritz.floor)
                ritz = self._converged(self._ritz(), 0)
        return ritz

    def _follow(self, start_vectors: np.ndarray, floor: NoiseFloor) -> None:
        """Take Lanczos steps from `start_vectors`, unless all snapshots show them too weak."""
        products, basis = self._extend(start_vectors), self._window.basis
        shares = basis.conj() @ start_vectors.T
        powers = ((basis.conj() @ self._products.T @ shares) * shares.conj()).real.sum(axis=0)
        sizes = (abs(start_vectors) ** 2).sum(axis=1)
        # Midway between the sketch's threshold and the weakest source that can be detected.
        level = self._snapshots * beam_level(floor, len(self.power), (1 + THRESHOLD_SHARE) / 2)
        if (powers > level * sizes).any():
            for _ in range(_GUIDED_STEPS):
                products = self._extend(products)

    def _must_search(self, floor: NoiseFloor) -> bool:
        """Whether something that matters could be outside the basis, with no beam to show it."""
        least = self.request.least
        short = floor.rank < (least or 0)
        if self._cold:
            return short or self._detector is None
        if self._detector is None and (short or least is None):
            return True
        # A strong newcomer of any shape shows in the power left unexplained.
        wobble = math.sqrt(2 / (self._snapshots * len(self.power)))
        self._searched_noise = min(self._searched_noise, floor.noise * (1 + 3 * wobble))
        return floor.noise > self._searched_noise * (1 + 5 * wobble)

    def _converged(self, ritz: _Ritz, searches: int) -> _Ritz:
        """Step until the signal is accurate, and at least `searches` times beneath it."""
        for _ in range(_MAX_STEPS):
            floor, size, chosen = ritz.floor, len(ritz.values), self._unconverged(ritz)
            if searches and floor.rank < self.request.cap:
                searches -= 1
                chosen += {min(ritz.clear, floor.rank), floor.rank} & set(range(size))
            short = self.request.rows(floor.rank, len(self.power)) + self._spares - size
            if not chosen and short <= 0:
                break
            pending = [ritz.residuals[chosen], self._noise(short + 1 if short > 0 else 0)]
            if not len(self._extend(np.concatenate(pending))):
                break
            ritz = self._ritz()
            if ritz.floor.rank > floor.rank:
                searches = max(searches, 2)  # One source found may hide the next.
        return ritz

    def _unconverged(self, ritz: _Ritz) -> list[int]:
        """Compare each eigenvector's numerical error with its statistical error."""
        floor, loose = ritz.floor, []
        noise, threshold = floor.noise, floor.threshold
        if floor.rank >= self.request.cap:  # Clutter fills the basis, and is the noise of the rest.
            noise = max(noise, ritz.estimates[floor.rank // 2])
            threshold = 2 * noise
        # Next to the noise, eigenvectors converge slowly and are mostly noise themselves.
        for pair, value in enumerate(ritz.estimates[: floor.rank]):
            if value <= MARGINAL * threshold:
                break
            error = ritz.errors[pair]
            numerical = error / (value - threshold) * threshold / value
            statistical = math.sqrt(len(self.power) * noise / (self._snapshots * value))
            rounding = self._window.rounding * math.sqrt(ritz.estimates[0] * value)
            if numerical > self._tolerance * min(statistical, 1) and error > rounding:
                loose.append(pair)
        return loose

    def _recover(self, ritz: _Ritz) -> Solution:
        sums, vectors, mix = self._stepped(ritz)
        kept, values = len(sums), sums / self._snapshots
        floor = self._floor(values)
        pairs = self.request.rows(floor.rank, len(values))
        subwindow_shares = self._window.overlaps(mix[:pairs])
        # Noise passes some of the basis through, which would pull a slow source to where it was.
        leaks = self._snapshots * floor.noise / np.sqrt(sums[: floor.rank])
        self._window.subtract(leaks[:, None] * mix[: floor.rank], vectors[: floor.rank])
        if kept < len(ritz.values):
            self._window.transform(ritz.rotation[:kept])
        return Solution(values, vectors[:pairs], subwindow_shares, floor)

    def _stepped(self, ritz: _Ritz) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `power_step` of the pairs that are kept."""
        if self._last_step is None or self._last_step[0] is not ritz:
            kept = self.request.rows(ritz.floor.rank, len(ritz.values)) + self._spares
            products = self._products[: len(ritz.values)]
            self._last_step = ritz, power_step(ritz.values, ritz.rotation, products, kept)
        return self._last_step[1]

    def _ritz(self) -> _Ritz:
        values, rotation, residuals, energies = rayleigh_ritz(self._window.basis, self._products)
        scale, least = 1 / self._snapshots, max(1e-12 * values[0], 1e-300)
        pairs = list(zip(values.tolist(), energies.tolist(), strict=True))
        estimates = sorted((scale * (v + e / max(v, least)) for v, e in pairs), reverse=True)
        errors = [scale * math.sqrt(energy) for _, energy in pairs]
        floor = self._floor(np.array(estimates))
        return _Ritz(values, rotation, residuals, errors, estimates, floor)

    def _floor(self, values: np.ndarray) -> NoiseFloor:
        trace, snapshots = np.array([[self._trace], [self._snapshots]])
        floors = self.request.floors(values[None], trace, self._window.gain, snapshots)
        return NoiseFloor(*(field.item() for field in floors))

    def _extend(self, vectors: np.ndarray) -> np.ndarray:
        added = self._window.extend(vectors)
        self._products = np.concatenate([self._products, added])
        return added

    def _noise(self, count: int) -> np.ndarray:
        draws = self._random.standard_normal((count, 2 * len(self.power))).view(complex)
        return draws * (self._window.gain > 0)
