"""Decides which sources explain a subspace: MUSIC peaks first, then what they leave over."""

import math

import numpy as np

from capastream.dsp.doa.model_mismatch import NEAR_BEAMWIDTHS, mismatch_allowance
from capastream.dsp.doa.spiked_model import SpikedModel
from capastream.dsp.doa.subspace_fitting import SubspaceFit
from capastream.dsp.manifold.steering import Manifold

LEAST_SHARE = 0.12
# Peaks nearer than this may be one moving source; the residual search splits true pairs.
_APART_BEAMWIDTHS = 0.45
# A source with no eigenvalue of its own must hold 1 % of one, which array errors seldom do.
_FAINTEST_MULTIPATH = 0.01
_DUPLICATE_BEAMWIDTHS = 1.2
_FALSE_ALARMS = 1e-3
_FEW_NODES = 16


class OrderSelection:
    """The search of one window."""

    def __init__(self, manifold: Manifold, spiked: SpikedModel) -> None:
        self._grid, self._manifold, self._spiked = manifold.grid, manifold, spiked
        self._subspace, self._sky = spiked.subspace, manifold.sky
        self._weighted = spiked.weighted_subspace(manifold, moving=not spiked.stationary)
        pairs = len(self._subspace.vectors)
        energies = np.einsum("sii->i", self._weighted.covariances).real
        above = np.arange(pairs) < self._subspace.rank
        self._dimensions = self._weighted.covariances * (above / np.maximum(energies, 1e-9))
        """Weights that count each eigenvector above the noise as one."""
        self._noise_cost = spiked.nodes * float((energies / spiked.fit_weights).sum())
        beams = math.prod(sorted(2 / self._sky.beamwidths + 1)[-2:])
        self._log_threshold = math.log(4 * beams / _FALSE_ALARMS)
        self._glrt_threshold = self._log_threshold + 3 * pairs
        if self._weighted.moving:  # Taking the noise out of each sub-window leaves a scatter.
            self._glrt_threshold += math.sqrt(len(spiked.times) * self._subspace.snapshots)
        self._most = min(max(self._subspace.max_sources, self._subspace.rank), spiked.nodes - 1)

    def run(self) -> tuple[SubspaceFit, int]:
        """The fit, and how many of its sources pass the detection test; those come first."""
        starts = self._music_peaks()
        fit = self._backward_eliminated(SubspaceFit(self._weighted, starts, 0 * starts).refined())
        fit = self._merged(fit, _DUPLICATE_BEAMWIDTHS)
        found = len(fit.points)
        while len(fit.points) < self._most and (trial := self._forward_selected(fit)):
            fit = trial
        if len(fit.points) > found:
            fit = self._merged(self._backward_eliminated(fit, keep_multipath=True), NEAR_BEAMWIDTHS)
        significant = len(fit.points)
        while len(fit.points) < (self._subspace.sources or 0):
            trial = self._with_source(fit, self._residual_peak(fit)[0])
            if significant == len(fit.points) and self._passes_glrt(fit, trial):
                significant += 1
            fit = trial
        return self._reweighted(self._reinitialised(fit)), significant

    def _music_peaks(self) -> np.ndarray:
        rank = self._subspace.rank
        power = self._manifold.beam_power(self._subspace.vectors[:rank])
        points, heights = self._grid.peaks(power, 2 * rank)
        points = points[heights > self._least_share(0)]
        if self._weighted.moving:
            crowded = self._sky.in_beamwidths(points[:, None] - points) < _APART_BEAMWIDTHS
            points = points[~np.tril(crowded, -1).any(axis=1)]
        return points[: min(rank, self._most)]

    def _least_share(self, others: int) -> float:
        """The part of an eigenvector that a source must explain to count as having its own."""
        spare = max(1, self._subspace.rank - others)
        chance = (self._log_threshold + 2 * spare) / max(1, self._spiked.nodes - others)
        return min(0.6, max(LEAST_SHARE, chance))

    def _backward_eliminated(self, fit: SubspaceFit, keep_multipath: bool = False) -> SubspaceFit:
        while count := len(fit.points):
            shares = fit.shares(self._dimensions)
            least = _FAINTEST_MULTIPATH / 2 if keep_multipath else self._least_share(count - 1)
            if shares.min() >= least:
                break
            fit = fit.minus(int(shares.argmin())).refined()
        return fit

    def _merged(self, fit: SubspaceFit, beams: float) -> SubspaceFit:
        """A fast source has several peaks, whose fits all end up on its one path."""
        if not self._weighted.moving or len(fit.points) < 2:
            return fit
        order = np.argsort(-fit.shares(self._weighted.covariances))
        fit = SubspaceFit(self._weighted, fit.points[order], fit.rates[order])
        for source in range(len(order) - 1, 0, -1):
            if self._sky.in_beamwidths(fit.points[:source] - fit.points[source]).min() < beams:
                fewer = fit.minus(source).refined()
                if not self._passes_glrt(fewer, fit, fit.points[source]):
                    fit = fewer
        return fit

    def _forward_selected(self, fit: SubspaceFit) -> SubspaceFit | None:
        """`fit` with one more source, if its residual holds one."""
        before = self._misfits(fit)
        if before.max(initial=0) < _FAINTEST_MULTIPATH:
            return None
        point, height = self._residual_peak(fit)
        if 2 * height < self._glrt_threshold:
            return None
        if self._weighted.moving and 1.2 * height < mismatch_allowance(fit, self._spiked, point):
            return None
        trial = self._with_source(fit, point)
        after = self._misfits(trial)
        share = float((before - after).sum())
        if share < _FAINTEST_MULTIPATH or not self._passes_glrt(fit, trial):
            return None
        if share < self._least_share(len(fit.points)) or len(trial.points) > self._subspace.rank:
            # Multipath must cut an eigenvector's misfit by more than a random error would.
            best = int(np.argmax(before - after))
            cut = math.log(max(before[best], 1e-12) / max(after[best], 1e-12))
            freedom = self._spiked.nodes - len(trial.points) * (
                1 + min(2, self._sky.dimensions) / 2
            )
            if freedom * cut < self._log_threshold + 2 * self._subspace.rank:
                return None
        return trial

    def _passes_glrt(
        self, fit: SubspaceFit, trial: SubspaceFit, point: np.ndarray | None = None
    ) -> bool:
        allowance = mismatch_allowance(
            fit, self._spiked, trial.points[-1] if point is None else point
        )
        return fit.cost - trial.cost > self._glrt_threshold + 1.3 * allowance

    def _misfits(self, fit: SubspaceFit) -> np.ndarray:
        """The part of each eigenvector above the noise that `fit` leaves unexplained."""
        misfits = np.einsum("sij,sji->i", fit.unexplained, self._dimensions).real
        return misfits[: self._subspace.rank]

    def _fit_weights(self, fit: SubspaceFit) -> np.ndarray:
        """Theory's precisions, lowered to what the residuals show where the array has errors."""
        freedom = max(1, self._spiked.nodes - len(fit.points))
        seen = freedom / np.maximum(fit.unexplained[0].diagonal().real, 1e-15)
        beyond_chance = seen * (1 + 4 / math.sqrt(freedom) + 4 / freedom) < self._spiked.fit_weights
        return np.where(beyond_chance, seen, self._spiked.fit_weights)

    def _reweighted(self, fit: SubspaceFit) -> SubspaceFit:
        if self._weighted.moving or not len(fit.points):
            return fit
        fit_weights = self._fit_weights(fit)
        if (fit_weights == self._spiked.fit_weights).all():
            return fit
        weighted_subspace = self._spiked.reweighted(self._manifold, fit_weights)
        return SubspaceFit(weighted_subspace, fit.points, fit.rates).refined()

    def _reinitialised(self, fit: SubspaceFit) -> SubspaceFit:
        """Broad beams overlap and make false optima: try placing each source afresh."""
        if len(fit.points) < 2 or self._spiked.nodes > _FEW_NODES:
            return fit
        for source in range(len(fit.points)):
            if fit.cost < self._noise_cost + self._glrt_threshold:
                break
            others = fit.minus(source).refined()
            trial = self._with_source(others, self._residual_peak(others)[0])
            if trial.cost < fit.cost - 1:
                order = np.insert(np.arange(len(fit.points) - 1), source, -1)
                fit = SubspaceFit(self._weighted, trial.points[order], trial.rates[order])
        return fit

    def _residual_peak(self, fit: SubspaceFit) -> tuple[np.ndarray, float]:
        """Where one more source would lower the cost most, and by about how much."""
        if self._weighted.moving:
            rows = _principal_rows(fit)
        else:
            rows = fit.residuals[0] * np.sqrt(self._fit_weights(fit))[:, None]
        power = self._manifold.beam_power(rows)
        if len(fit.points):
            # Beside a known source, only the part of a steering vector that is new can help.
            known = np.linalg.qr(self._manifold.steering(fit.points).T)[0].T
            power /= 1.1 - self._manifold.beam_power(known)
        place = np.unravel_index(power.argmax(), power.shape)
        return np.asarray(self._grid.points[place]), float(power[place])

    def _with_source(self, fit: SubspaceFit, point: np.ndarray) -> SubspaceFit:
        trials = [fit.plus(point).refined()]
        distances = self._sky.in_beamwidths(fit.points - point)
        if self._weighted.moving and distances.min(initial=np.inf) < NEAR_BEAMWIDTHS:
            # Two sources that cross look like two side by side, so start from a crossing too.
            nearest = int(distances.argmin())
            parting = (point - fit.points[nearest]) / 2
            points = np.vstack([fit.points, fit.points[nearest]])
            rates = np.vstack([fit.rates, fit.rates[nearest] + parting])
            rates[nearest] -= parting
            trials.append(SubspaceFit(self._weighted, points, rates).refined())
        return min(trials, key=lambda trial: trial.cost)


def _principal_rows(fit: SubspaceFit) -> np.ndarray:
    """A few rows that hold nearly all of a moving fit's residual power, to keep its scan short."""
    weights, axes = np.linalg.eigh(fit.weighted_subspace.covariances)
    rows = (axes * np.sqrt(np.maximum(weights, 0))[:, None]).swapaxes(1, 2) @ fit.residuals
    rows = rows.reshape(-1, rows.shape[2])
    rows = rows[np.argsort(-np.linalg.norm(rows, axis=1))[:40]]
    mixes = np.linalg.eigh(rows.conj() @ rows.T)[1]
    return mixes.T[-len(fit.weighted_subspace.vectors) - 2 :] @ rows
