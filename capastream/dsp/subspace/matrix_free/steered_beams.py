"""Keeps the basis on its sources without reading an old snapshot again.

The basis is a set of beams, and need not converge: any beam that receives a source well gives its
wave at all nodes, as `rayleigh_ritz` explains. A weak source's beam is a plane wave from the scan.
A strong one's is its own measured wave, which follows it as it moves.
"""

from typing import NamedTuple

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.subspace.matrix_free.block_lanczos import MAX_STEPS
from capastream.dsp.subspace.matrix_free.covariance_operator import CovarianceOperator, Subwindow
from capastream.dsp.subspace.matrix_free.rayleigh_ritz import Ritz, RitzSpace, falling_pairs

THRESHOLD_SHARE = 0.4
"""The basis gains a beam for this share of the weakest detectable source's power."""


class Regression(NamedTuple):
    """Of a sub-window's snapshots on the strong pairs' waveforms, outside the signal subspace."""

    whitening: np.ndarray
    """(strong, strong): the rows that mix those pairs into ones with orthonormal waveforms."""
    rows: np.ndarray
    """(strong, N): the part of the snapshots that has each of those waveforms."""
    signal_energy: float


class _Strayed(NamedTuple):
    rows: np.ndarray
    """Those of a `Regression` that hold more than noise."""
    limit: float
    """The energy that noise could give one."""
    excess: float
    """The most that any has beyond the noise's mean."""


class BeamSteering:
    """Give it each window's pairs in order."""

    def __init__(self, window: CovarianceOperator, phases: np.ndarray) -> None:
        self._window, self._phases = window, phases
        self._last: tuple[Ritz, Subwindow, Regression] | None = None
        self._strayed: dict[int, _Strayed] = {}
        """By the start of each sub-window since the beams were last steered."""

    def regression(self, part: Subwindow, ritz: Ritz) -> Regression:
        if self._last is not None and self._last[0] is ritz and self._last[1] is part:
            return self._last[2]
        window, strong, mix = self._window, ritz.strong, ritz.rotation[: ritz.floor.rank]
        projection = mix.conj() @ window.projections[part.slot] @ mix.T
        energies, axes = falling_pairs(projection[:strong, :strong])
        whitening = axes * np.maximum(energies, window.rounding * part.energy)[:, None] ** -0.5
        rows = whitening @ mix[:strong] @ window.products[:, part.slot]
        rows -= whitening @ projection[:, :strong].T @ ritz.vectors[: len(mix)]
        self._last = ritz, part, Regression(whitening, rows, projection.trace().real)
        return self._last[2]

    def innovations(self, space: RitzSpace, ritz: Ritz) -> np.ndarray:
        """Where the strong sources have left the signal subspace, once that could raise an
        eigenvalue."""
        window, strayed = self._window, self._strayed
        if not ritz.strong or ritz.is_full:
            strayed.clear()
            return ritz.vectors[:0]
        self._strayed = {
            part.start: self._beyond_noise(space, part, ritz)
            if part.is_fresh
            else strayed[part.start]
            for part in window.subwindows
            if part.count and (part.is_fresh or part.start in strayed)
        }
        least = window.snapshots * THRESHOLD_SHARE * ritz.floor.least_power(window.nodes)
        if sum(each.excess for each in self._strayed.values()) <= least:
            return ritz.vectors[:0]
        strayed, self._strayed = self._strayed, {}
        rows = np.concatenate([each.rows for each in strayed.values()])
        limits = [each.limit for each in strayed.values() for _ in each.rows]
        # A beam made of noisy rows would favour their sub-windows, and so bend the source's path.
        clean = self._in_difference_beams(rows, ritz)
        rest = np.vecdot(rows, rows).real - np.vecdot(clean, clean).real
        rows = np.where((rest < limits)[:, None], clean, rows)
        energies, mixes = falling_pairs(rows.conj() @ rows.T)
        return np.asarray(mixes[: min(ritz.strong, int(np.sum(energies > least / 4)))] @ rows)

    def steered(self, space: RitzSpace, ritz: Ritz) -> Ritz:
        """Add to the basis until no beam misses enough of its wave to raise an eigenvalue."""
        window, pending = self._window, self.innovations(space, ritz)
        for _ in range(MAX_STEPS):
            allowed, _ = ritz.background
            if not ritz.is_full:
                # A measured beam's residual has the noise of two windows: its own, and this one.
                allowed = 2 * space.ratio * allowed + ritz.floor.least_power(window.nodes)
            missing = ritz.leaks > max(allowed, window.rounding * ritz.estimates[0])
            short = space.request.rows(ritz.floor.rank, window.nodes) - len(ritz.values)
            if not (len(pending) or short > 0 or missing.any()):
                break
            rows = [pending, ritz.residuals[missing], space.random_vectors(max(short, 0))]
            if not len(space.extend(np.concatenate(rows), predicted=True)):
                break
            ritz, pending = space.pairs(of_beams=True), pending[:0]
        return ritz

    def _in_difference_beams(self, rows: np.ndarray, ritz: Ritz) -> np.ndarray:
        """Their projection onto the signal vectors' derivatives by each direction cosine."""
        signal = ritz.vectors[: ritz.floor.rank]
        beams = (signal[:, None] * self._phases).reshape(-1, signal.shape[1])
        beams -= beams @ signal.conj().T @ signal
        gram = beams @ beams.conj().T
        gram += 1e-9 * gram.trace() * np.eye(len(gram))
        return np.asarray(np.linalg.solve(gram.T, (rows @ beams.conj().T).T).T @ beams)

    def _beyond_noise(self, space: RitzSpace, part: Subwindow, ritz: Ritz) -> _Strayed:
        """Each row of a regression holds one snapshot's worth of noise, and its beam's error."""
        _, rows, signal_energy = self.regression(part, ritz)
        energies, dimensions = np.vecdot(rows, rows).real, self._window.nodes - ritz.floor.rank
        noise = dimensions * ritz.floor.noise
        if part.count > len(rows):
            left = part.energy - signal_energy - energies.sum()
            noise = max(noise, left / (part.count - len(rows)))
        noise *= 1 + part.count / self._window.snapshots
        freedom = max(1, round(dimensions / space.loss))
        limit = noise * critical_value(freedom, SIGNIFICANCE) / freedom
        most = float(energies.max())
        return _Strayed(rows[energies > limit], limit, most - noise if most > limit else 0.0)
