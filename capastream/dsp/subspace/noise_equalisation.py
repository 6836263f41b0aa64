"""Evens out node noise that differs from the array's noise model, and masks dead nodes.

Uneven noise raises eigenvalues that are no sources. The levels come from factor analysis: the
fewest eigenpairs that leave only independent noise. The stated model stands while the data agree.
"""

import math

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import chance_limit
from capastream.dsp.subspace.eigensolver import Eigenpairs, Solver
from capastream.dsp.subspace.model_order import SMALL_ARRAY

_NEEDLESS_REFITS = 1e-4
# A node is dead if it is 40 dB under the others; or 10 dB under, with its noise 13 dB under too.
_DEAD_POWER, _QUIET_POWER, _DEAD_NOISE = 1e-4, 0.1, 0.05
# It is back at 3 dB more than that, so that it does not flicker.
_REVIVED_POWER = 2 * _QUIET_POWER
# With fewer, a node's power is not known to 2 dB.
_FEWEST_SNAPSHOTS = 8
# Eigenvectors have no more than this share at any node, or are more likely that node's noise.
_MOST_LEVERAGE = 0.3
# With so many nodes to each eigenvector, none of them can take up a node's noise.
_NODES_PER_PAIR = 8
# Fitted levels carry the error of the window they came from as well, and a little more.
_FITTED_ERROR = 2.2
# Scoring stops within this share of the statistical error. A step lowers a level by 7 dB at most.
_MAX_STEPS, _SETTLED, _LEAST_STEP = 8, 0.05, 0.2
# Without a limit, the fit can explain an eigenvector as one node with no noise at all.
_MOST_GAIN = 30
_EXACT_NODES = 64
_WINDOWS_BETWEEN_REFITS = 50


class NoiseEqualiser:
    def __init__(self, whitening: np.ndarray, directional: bool = False) -> None:
        self._whitening, self._directional = whitening, directional
        self._rank = 0
        self._coloured_windows = 0
        self.gain = whitening
        """What multiplies each node: zero for a dead one."""

    @property
    def response(self) -> np.ndarray:
        """The size of a plane wave at each node, after `gain`."""
        return self._whitening * (self.gain > 0) if self._coloured_windows else self.gain

    def solve(self, solver: Solver, masked: list[int]) -> Eigenpairs:
        """The window's eigenpairs under the last levels, without the nodes that are silent."""
        silent = self._silent = self.silent(solver.power)
        silent[masked] = True
        dead = self.gain == 0
        revived = dead.any() and (dead & ~silent & ~self._quiet(solver.power, _REVIVED_POWER)).any()
        if revived or self.gain[silent].any():
            self.gain, self._coloured_windows = self._whitening * ~silent, 0
        if not (self.gain * solver.power).any():
            self.gain = self._whitening * 0
            return solver.solve(self._whitening)
        if self._coloured_windows:
            self.gain = _equalising(solver.power, self.response)
        return solver.solve(self.gain)

    def levelled(self, solver: Solver, pairs: Eigenpairs, sources: int | None) -> Eigenpairs:
        """The `pairs` that `solve` gave if the levels still hold, and else those under new ones."""
        if np.count_nonzero(self.gain) < 2 or pairs.independent < _FEWEST_SNAPSHOTS:
            return pairs
        if self._coloured_windows:
            self._coloured_windows += 1
            holds = not pairs.floor.white and self._coloured_windows < _WINDOWS_BETWEEN_REFITS
        else:
            holds = self._holds(solver, pairs, sources)
        if not holds:
            pairs = self._refit(solver, self._whitening * ~self._silent, sources)
            self._rank = pairs.floor.rank
        return pairs

    def silent(self, power: np.ndarray) -> np.ndarray:
        return self._quiet(power, _DEAD_POWER)

    def _quiet(self, power: np.ndarray, ratio: float) -> np.ndarray:
        if self._directional:  # A node may have a source in its null, and hear only its own noise.
            ratio *= _DEAD_POWER
        # Signal is even before whitening and noise after it; a dead node is low in both.
        if power.min() > ratio * power.max():
            return np.zeros(len(power), bool)
        white = power * self._whitening**2
        return (power <= ratio * np.median(power)) & (white <= ratio * np.median(white))

    def _holds(self, solver: Solver, pairs: Eigenpairs, sources: int | None) -> bool:
        rank, nodes = pairs.floor.rank, int(np.count_nonzero(self.gain))
        if not pairs.floor.white and nodes >= SMALL_ARRAY:
            return False
        if rank > max(self._rank, sources or 0):
            # A new eigenpair may be noise that sits on a few nodes.
            leverage = (abs(pairs.vectors[:rank]) ** 2).sum(axis=0)
            if rank > nodes / _NODES_PER_PAIR or leverage.max() > _MOST_LEVERAGE:
                return False
        if rank > _identifiable(nodes):
            return True
        fitted = self.gain is not self._whitening and not np.array_equal(
            self.gain, self._whitening * (self.gain > 0)
        )
        limit = (_FITTED_ERROR if fitted else 1) * _chi_squared_limit(nodes) / pairs.floor.snapshots
        return _level_errors(solver.power, self.gain, pairs, rank, limit)[1] < limit

    def _refit(self, solver: Solver, nominal: np.ndarray, sources: int | None) -> Eigenpairs:
        nodes = int(np.count_nonzero(nominal))
        gain, pairs, rank = _factor_analysis(solver, nominal, sources)
        explained = pairs.floor.white and max(pairs.floor.rank, sources or 0) <= rank
        quiet_noise = (nominal**2 < _DEAD_NOISE * gain**2) | (not explained)
        dead = quiet_noise & self._quiet(solver.power, _QUIET_POWER) & (nominal > 0)
        if dead.any() and nodes - dead.sum() >= 2:
            return self._refit(solver, nominal * ~dead, sources)
        self._coloured_windows = int(not pairs.floor.white and nodes >= SMALL_ARRAY)
        if self._coloured_windows:
            # Correlated noise fits no levels. It comes with real hardware, whose gains differ.
            self.gain = _equalising(solver.power, nominal)
            return solver.solve(self.gain)
        plain = solver.solve(nominal)
        _, misfit = _level_errors(solver.power, nominal, plain, min(rank, plain.floor.rank))
        even = misfit * plain.floor.snapshots < _chi_squared_limit(nodes)
        agrees = even and plain.floor.rank <= min(rank, pairs.floor.rank)
        # A few nodes with many sources cannot tell signal from noise node by node.
        if agrees or (not explained and nodes < SMALL_ARRAY):
            self.gain = nominal
            return plain
        self.gain = gain
        return pairs


def _factor_analysis(
    solver: Solver, nominal: np.ndarray, sources: int | None
) -> tuple[np.ndarray, Eigenpairs, int]:
    """The gains, eigenpairs and rank of the simplest model that leaves even noise, if one does."""
    nodes = int(np.count_nonzero(nominal))
    gain = _equalising(solver.power, nominal)
    pairs, rank = solver.solve(gain), 0
    most = _identifiable(nodes)
    while (wanted := max(pairs.floor.rank, sources or 0)) > rank and rank < most:
        rank = min(most, max(rank + 1, sources or 0, min(wanted, nodes // _NODES_PER_PAIR)))
        for _ in range(_MAX_STEPS):
            change, misfit = _level_errors(solver.power, gain, pairs, rank)
            if misfit * pairs.floor.snapshots < _SETTLED * nodes:
                break
            gain = _normalised(gain / np.sqrt(np.clip(1 + change, _LEAST_STEP, 1e6)), nominal)
            pairs = solver.solve(gain)
    return gain, pairs, rank


def _equalising(power: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    live = nominal > 0
    return _normalised(live / np.sqrt(np.where(live, power, 1)), nominal)


def _identifiable(nodes: int) -> int:
    """The most eigenpairs that leave enough equations for the levels (Ledermann's bound)."""
    return math.floor((2 * nodes + 1 - math.sqrt(8 * nodes + 1)) / 2)


def _chi_squared_limit(nodes: int) -> float:
    return 2 * chance_limit(nodes / 2, _NEEDLESS_REFITS)


def _normalised(gain: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    live = nominal > 0
    return np.minimum(gain / np.median(gain[live] / nominal[live]), _MOST_GAIN * nominal)


def _level_errors(
    power: np.ndarray, gain: np.ndarray, pairs: Eigenpairs, rank: int, enough: float = 0.0
) -> tuple[np.ndarray, float]:
    """Each level's relative error by one Fisher scoring step, and chi-squared per snapshot.

    Where an upper bound on that is under `enough`, both are left rough.
    """
    vectors = np.ascontiguousarray(pairs.vectors[:rank])
    excess, change = _excess_noise(
        np.ascontiguousarray(power), gain, vectors, np.ascontiguousarray(pairs.values)
    )
    if len(gain) <= _EXACT_NODES:
        least_information = 1 - 2 * np.vecdot(vectors.T, vectors.T).real.max()
        if excess @ excess < enough * least_information:
            return change, float(excess @ excess / least_information)
        information = abs(np.eye(len(gain)) - vectors.T @ vectors.conj()) ** 2
        change = np.linalg.solve(information + 1e-3 * np.eye(len(gain)), excess)
    return change, float(change @ excess)


@compiled("float64:1", "float64:1", "complex128:2", "float64:1", brief=True)
def _excess_noise(
    power: np.ndarray, gain: np.ndarray, vectors: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's noise beyond its fair share, and the level's error if it had no neighbours."""
    nodes = len(gain)
    noise, free, total = np.empty(nodes), np.empty(nodes), 0.0
    for n in range(nodes):
        noise[n], free[n] = power[n] * gain[n] ** 2, 1
        total += noise[n]
    for k in range(len(vectors)):
        for n in range(nodes):
            share = vectors[k, n].real ** 2 + vectors[k, n].imag ** 2
            noise[n], free[n] = noise[n] - values[k] * share, free[n] - share
    rounding, all_noise, all_free = 3e-6 * total / nodes, 0.0, 0.0
    for n in range(nodes):
        free[n] = max(free[n], 1e-3) * (gain[n] > 0)
        noise[n] = max(noise[n], 0.0) + rounding * free[n]
        all_noise, all_free = all_noise + noise[n], all_free + free[n]
    excess, change = np.empty(nodes), np.empty(nodes)
    for n in range(nodes):
        excess[n] = noise[n] * all_free / all_noise - free[n]
        change[n] = excess[n] / max(free[n] ** 2, 1e-3)
    return excess, change
