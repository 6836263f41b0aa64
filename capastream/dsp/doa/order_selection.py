"""Decides which sources explain a subspace: MUSIC peaks first, then what they leave over."""

import math

import numpy as np

from capastream.dsp.doa.model_mismatch import NEAR_BEAMS, excuse
from capastream.dsp.doa.spiked_model import Spikes
from capastream.dsp.doa.subspace_fitting import Fit
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.steering import Manifold

LEAST_SHARE = 0.12
# Peaks nearer than this may be one moving source; the residual search splits true pairs.
_APART_BEAMS = 0.45
# A source with no eigenvalue of its own must hold 1 % of one, which array errors seldom do.
_FAINTEST_ECHO = 0.01
_TWIN_BEAMS = 1.2
_FALSE_ALARMS = 1e-3
_FEW_NODES = 16


class Search:
    """The search of one window."""

    def __init__(self, grid: ScanGrid, manifold: Manifold, spikes: Spikes) -> None:
        self._grid, self._manifold, self._spikes = grid, manifold, spikes
        self._subspace, self._sky = spikes.subspace, manifold.sky
        self._evidence = spikes.evidence(manifold, moving=not spikes.steady)
        pairs = len(self._subspace.vectors)
        energies = np.einsum("sii->i", self._evidence.covariances).real
        above = np.arange(pairs) < self._subspace.rank
        self._dimensions = self._evidence.covariances * (above / np.maximum(energies, 1e-9))
        """Weights that count each eigenvector above the noise as one."""
        self._noise_cost = spikes.nodes * float((energies / spikes.precisions).sum())
        beams = math.prod(sorted(2 / self._sky.beamwidths + 1)[-2:])
        self._surprise = math.log(4 * beams / _FALSE_ALARMS)
        self._chance_gain = self._surprise + 3 * pairs
        if self._evidence.moving:  # Taking the noise out of each slice leaves a scatter.
            self._chance_gain += math.sqrt(len(spikes.times) * self._subspace.snapshots)
        self._most = min(max(self._subspace.max_sources, self._subspace.rank), spikes.nodes - 1)

    def run(self) -> tuple[Fit, int]:
        """The fit, and how many of its sources the data itself vouches for; those come first."""
        starts = self._music_peaks()
        fit = self._pruned(Fit(self._evidence, starts, 0 * starts).polished())
        fit = self._merged(fit, _TWIN_BEAMS)
        found = len(fit.points)
        while len(fit.points) < self._most and (trial := self._discovered(fit)):
            fit = trial
        if len(fit.points) > found:
            fit = self._merged(self._pruned(fit, keep_echoes=True), NEAR_BEAMS)
        vouched = len(fit.points)
        while len(fit.points) < (self._subspace.sources or 0):
            trial = self._grown(fit, self._residual_peak(fit)[0])
            if vouched == len(fit.points) and self._gains_enough(fit, trial):
                vouched += 1
            fit = trial
        return self._reweighted(self._reseated(fit)), vouched

    def _music_peaks(self) -> np.ndarray:
        rank = self._subspace.rank
        power = self._grid.power(self._subspace.vectors[:rank] * self._manifold.taper)
        points, heights = self._grid.peaks(power, 2 * rank)
        points = points[heights > self._least_share(0)]
        if self._evidence.moving:
            crowded = self._sky.beams(points[:, None] - points) < _APART_BEAMS
            points = points[~np.tril(crowded, -1).any(axis=1)]
        return points[: min(rank, self._most)]

    def _least_share(self, others: int) -> float:
        """The part of an eigenvector that a source must explain to count as having its own."""
        spare = max(1, self._subspace.rank - others)
        chance = (self._surprise + 2 * spare) / max(1, self._spikes.nodes - others)
        return min(0.6, max(LEAST_SHARE, chance))

    def _pruned(self, fit: Fit, keep_echoes: bool = False) -> Fit:
        while count := len(fit.points):
            shares = fit.shares(self._dimensions)
            least = _FAINTEST_ECHO / 2 if keep_echoes else self._least_share(count - 1)
            if shares.min() >= least:
                break
            fit = fit.minus(int(shares.argmin())).polished()
        return fit

    def _merged(self, fit: Fit, beams: float) -> Fit:
        """A fast source has several peaks, whose fits all end up on its one path."""
        if not self._evidence.moving or len(fit.points) < 2:
            return fit
        order = np.argsort(-fit.shares(self._evidence.covariances))
        fit = Fit(self._evidence, fit.points[order], fit.rates[order])
        for source in range(len(order) - 1, 0, -1):
            if self._sky.beams(fit.points[:source] - fit.points[source]).min() < beams:
                fewer = fit.minus(source).polished()
                if not self._gains_enough(fewer, fit, fit.points[source]):
                    fit = fewer
        return fit

    def _discovered(self, fit: Fit) -> Fit | None:
        """`fit` with one more source, if its residual holds one."""
        before = self._misfits(fit)
        if before.max(initial=0) < _FAINTEST_ECHO:
            return None
        point, height = self._residual_peak(fit)
        if 2 * height < self._chance_gain:
            return None
        if self._evidence.moving and 1.2 * height < excuse(fit, self._spikes, point):
            return None
        trial = self._grown(fit, point)
        after = self._misfits(trial)
        share = float((before - after).sum())
        if share < _FAINTEST_ECHO or not self._gains_enough(fit, trial):
            return None
        if share < self._least_share(len(fit.points)) or len(trial.points) > self._subspace.rank:
            # An echo must cut an eigenvector's misfit by more than a random error would allow.
            best = int(np.argmax(before - after))
            cut = math.log(max(before[best], 1e-12) / max(after[best], 1e-12))
            freedom = self._spikes.nodes - len(trial.points) * (1 + min(2, self._sky.rank) / 2)
            if freedom * cut < self._surprise + 2 * self._subspace.rank:
                return None
        return trial

    def _gains_enough(self, fit: Fit, trial: Fit, point: np.ndarray | None = None) -> bool:
        excused = excuse(fit, self._spikes, trial.points[-1] if point is None else point)
        return fit.cost - trial.cost > self._chance_gain + 1.3 * excused

    def _misfits(self, fit: Fit) -> np.ndarray:
        """The part of each eigenvector above the noise that `fit` leaves unexplained."""
        misfits = np.einsum("sij,sji->i", fit.unexplained, self._dimensions).real
        return misfits[: self._subspace.rank]

    def _precisions(self, fit: Fit) -> np.ndarray:
        """Theory's precisions, lowered to what the residuals show where the array has errors."""
        freedom = max(1, self._spikes.nodes - len(fit.points))
        seen = freedom / np.maximum(fit.unexplained[0].diagonal().real, 1e-15)
        beyond_chance = seen * (1 + 4 / math.sqrt(freedom) + 4 / freedom) < self._spikes.precisions
        return np.where(beyond_chance, seen, self._spikes.precisions)

    def _reweighted(self, fit: Fit) -> Fit:
        if self._evidence.moving or not len(fit.points):
            return fit
        precisions = self._precisions(fit)
        if (precisions == self._spikes.precisions).all():
            return fit
        evidence = self._spikes.weighted(self._manifold, precisions)
        return Fit(evidence, fit.points, fit.rates).polished()

    def _reseated(self, fit: Fit) -> Fit:
        """Broad beams overlap and make false optima: try placing each source afresh."""
        if len(fit.points) < 2 or self._spikes.nodes > _FEW_NODES:
            return fit
        for source in range(len(fit.points)):
            if fit.cost < self._noise_cost + self._chance_gain:
                break
            others = fit.minus(source).polished()
            trial = self._grown(others, self._residual_peak(others)[0])
            if trial.cost < fit.cost - 1:
                order = np.insert(np.arange(len(fit.points) - 1), source, -1)
                fit = Fit(self._evidence, trial.points[order], trial.rates[order])
        return fit

    def _residual_peak(self, fit: Fit) -> tuple[np.ndarray, float]:
        """Where one more source would lower the cost most, and by about how much."""
        taper = self._manifold.taper
        if self._evidence.moving:
            rows = _principal_rows(fit)
        else:
            rows = fit.residuals[0] * np.sqrt(self._precisions(fit))[:, None]
        power = self._grid.power(rows * taper)
        if len(fit.points):
            # Beside a known source, only the part of a steering vector that is new can help.
            known = np.linalg.qr(self._manifold.steering(fit.points).T)[0].T
            power /= 1.1 - self._grid.power(known * taper)
        place = np.unravel_index(power.argmax(), power.shape)
        return np.asarray(self._grid.points[place]), float(power[place])

    def _grown(self, fit: Fit, point: np.ndarray) -> Fit:
        trials = [fit.plus(point).polished()]
        distances = self._sky.beams(fit.points - point)
        if self._evidence.moving and distances.min(initial=np.inf) < NEAR_BEAMS:
            # Two sources that cross look like two side by side, so start from a crossing too.
            nearest = int(distances.argmin())
            parting = (point - fit.points[nearest]) / 2
            points = np.vstack([fit.points, fit.points[nearest]])
            rates = np.vstack([fit.rates, fit.rates[nearest] + parting])
            rates[nearest] -= parting
            trials.append(Fit(self._evidence, points, rates).polished())
        return min(trials, key=lambda trial: trial.cost)


def _principal_rows(fit: Fit) -> np.ndarray:
    """A few rows that hold nearly all of a moving fit's residual power, to keep its scan short."""
    weights, axes = np.linalg.eigh(fit.evidence.covariances)
    rows = (axes * np.sqrt(np.maximum(weights, 0))[:, None]).swapaxes(1, 2) @ fit.residuals
    rows = rows.reshape(-1, rows.shape[2])
    rows = rows[np.argsort(-np.linalg.norm(rows, axis=1))[:40]]
    mixes = np.linalg.eigh(rows.conj() @ rows.T)[1]
    return mixes.T[-len(fit.evidence.vectors) - 2 :] @ rows
