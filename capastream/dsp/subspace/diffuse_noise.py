"""Learns noise that is correlated between nodes, as a sum of a few known shapes.

Each shape is a function of the distance between two nodes, so none can stand for a source. Their
weights and the nodes' own levels are fitted together with the sources' eigenvectors, by Fisher
scoring, which is factor analysis with more than a diagonal.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from capastream.arrays.array import Array
from capastream.arrays.noise import NoiseModel
from capastream.dsp.common.significance import FALSE_ALARM, chance_limit
from capastream.dsp.subspace.model_order import SMALL_ARRAY, estimate_noise_floor, tracy_widom_edge

MAX_NODES = 2048
"""Learning takes time as the cube of the nodes."""
_FIELDS = 3
# Coupling correlates with either sign, but at 15 dB down it changes no beam's noise by over this.
_MOST_COUPLING = 0.7
# Equations beyond the parameters, without which any matrix would fit.
_SPARE_EQUATIONS = 3
_MAX_STEPS = 15
# From here on the real part alone is fitted: it is eight times as quick, and enough.
_MANY_NODES = 65


@dataclass(frozen=True)
class DiffuseNoise:
    whitening: np.ndarray
    weights: tuple[float, ...]
    rank: int
    """The eigenvalues that stand above it."""
    oversampling: float
    """The loss of snapshots that would spread the eigenvalues as its remaining error does."""


@lru_cache(maxsize=2)
def shapes(array: Array) -> np.ndarray:
    """Noise from all round, from the horizon and from overhead, then coupling; no diagonals."""
    offsets = array.wavenumber * (array.positions[:, None] - array.positions)
    apart, level = np.linalg.norm(offsets, axis=-1), np.linalg.norm(offsets[..., :2], axis=-1)
    level = np.maximum(level, 1e-9)
    fields = np.sinc(apart / math.pi), scipy.special.j0(level), 2 * scipy.special.j1(level) / level
    return np.array([*fields, np.cos(apart) / np.maximum(apart, 1)]) * (1 - np.eye(array.nodes))


def noise_of(array: Array, response: np.ndarray, weights: tuple[float, ...]) -> NoiseModel:
    """The model with these learned `weights`, or with none the array's own."""
    return _noise_of(array, response.tobytes(), weights) if weights else array.noise_model


@lru_cache(maxsize=2)
def _noise_of(array: Array, response: bytes, weights: tuple[float, ...]) -> NoiseModel:
    gains = np.frombuffer(response)
    correlation = np.tensordot(weights, shapes(array), 1) * np.outer(gains, gains)
    return NoiseModel(gains, correlation + np.eye(array.nodes))


def looks_diffuse(array: Array, gain: np.ndarray, vectors: np.ndarray) -> bool:
    """Whether eigenvectors lean towards the sky, which those of uneven node noise do not."""
    sky = shapes(array)[:2].sum(axis=0)
    tapered = vectors * gain
    lean = np.vecdot(tapered.real @ sky, tapered.real) + np.vecdot(tapered.imag @ sky, tapered.imag)
    variance = gain**2 @ sky**2 @ gain**2 / np.count_nonzero(gain) ** 2
    return bool(lean.sum() > math.sqrt(2 * chance_limit(0.5, FALSE_ALARM) * len(lean) * variance))


def learn(
    array: Array, covariance: np.ndarray, gain: np.ndarray, snapshots: float, good: int, most: int
) -> DiffuseNoise | None:
    """The model that leaves white noise under at `most` so many eigenvalues, if there is one.

    Of the `good` snapshots, so many `snapshots` are independent.
    """
    live = np.flatnonzero(gain)
    scales = np.outer(gain[live], gain[live])
    matrix = covariance[np.ix_(live, live)] * scales
    fitter = _Fitter(matrix, shapes(array)[:, live[:, None], live] * scales, snapshots)
    nodes = len(live)
    for rank in [None] if nodes >= SMALL_ARRAY else range(most + 1):
        if rank is not None and (nodes - rank) ** 2 < fitter.weights.size + 1 + _SPARE_EQUATIONS:
            break
        if not fitter.converge(rank):
            continue
        values = fitter.whitened_eigenvalues()
        if rank is None:
            rank = estimate_noise_floor(values, values.sum(), nodes, int(snapshots), nodes).rank
        sizes = np.sqrt(fitter.levels)
        before = _spread(np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[::-1][rank:])
        after, left = _spread(values[rank:]), nodes - rank
        by_chance = 2 * chance_limit(max(left**2 - 1, 1) / 2, FALSE_ALARM) / snapshots
        # Errors of gain and phase change each correlation by their own size, at both its ends.
        fits = after <= by_chance + 4 * array.tolerance**2 * before
        needed = (before - after) * snapshots > 2 * chance_limit(_FIELDS / 2, FALSE_ALARM)
        if fits and not needed:
            break  # The levels explain it, and a higher rank would only fit chance.
        if fits and rank <= most:
            whitening = np.zeros(array.nodes)
            whitening[live] = gain[live] / np.sqrt(fitter.levels)
            effective = snapshots if after <= by_chance else left**2 / after
            return DiffuseNoise(whitening, tuple(fitter.weights.tolist()), rank, good / effective)
    return None


def _spread(values: np.ndarray) -> float:
    """White noise gives n eigenvalues a spread of n² over the snapshots."""
    return float(((values / max(values.mean(), 1e-300) - 1) ** 2).sum())


class _Fitter:
    def __init__(self, matrix: np.ndarray, shapes: np.ndarray, snapshots: float) -> None:
        self._matrix, self._shapes, self._snapshots = matrix, shapes, snapshots
        self._real = len(matrix) >= _MANY_NODES
        self.levels, self.weights = matrix.diagonal().real.copy(), np.zeros(len(shapes))
        self._root = np.diag(np.sqrt(self.levels))

    def whitened_eigenvalues(self) -> np.ndarray:
        inverse = scipy.linalg.solve_triangular(self._root, np.eye(len(self._root)), lower=True)
        real, imaginary = (inverse @ part @ inverse.T for part in self._parts())
        return np.linalg.eigvalsh(real + 1j * imaginary)[::-1]

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self._matrix.real), np.ascontiguousarray(self._matrix.imag)

    def converge(self, rank: int | None) -> bool:
        """Fit beside `rank` eigenvectors, or beside as many as stand well clear."""
        data, nodes = self._parts()[0] if self._real else self._matrix, len(self._matrix)
        clear = 2 * tracy_widom_edge(nodes, self._snapshots)
        for step in range(_MAX_STEPS):
            inverse = scipy.linalg.solve_triangular(self._root, np.eye(nodes), lower=True)
            count = rank if rank is not None else min(nodes // 3, 128) * (step > 0)
            whitened = inverse @ data @ inverse.T
            values, vectors = scipy.linalg.eigh(
                whitened, subset_by_index=[nodes - 1 - count, nodes - 1]
            )
            if rank is None:
                # The mean is near 1, or lower while sources still count as noise.
                rests = (whitened.trace().real - np.cumsum(values[::-1])) / (
                    nodes - 1 - np.arange(count + 1)
                )
                count = min(count, int(np.argmin(np.append(values[::-1] > clear * rests, False))))
            sources = inverse.T @ vectors[:, len(values) - count :]
            precision = inverse.T @ inverse - sources @ sources.conj().T
            gain = self._score(data, precision, (nodes - count) ** 2)
            if gain is None:
                return False
            if step and gain * self._snapshots < nodes:  # The statistical error of the levels.
                break
        return True

    def _score(self, data: np.ndarray, precision: np.ndarray, equations: int) -> float | None:
        """One step, which is weighted least squares, and the square of its length."""
        nodes, mixed = len(data), precision @ self._shapes
        weighted = (precision @ data @ precision).real
        cross = np.einsum("sij,ji->is", mixed, precision).real
        among = np.einsum("sij,tji->st", mixed, mixed, optimize=True).real
        own = equations >= nodes + len(self.weights) + _SPARE_EQUATIONS
        basis = np.eye(nodes) if own else np.ones((nodes, 1))
        squares = abs(precision) ** 2
        diagonal = squares if own else basis.T @ squares @ basis
        sides = basis.T @ np.column_stack([weighted.diagonal(), cross])
        solved = np.linalg.solve(diagonal + 1e-9 * np.diag(diagonal.diagonal()), sides)
        information = among - sides[:, 1:].T @ solved[:, 1:]
        score = np.tensordot(self._shapes, weighted, 2) - sides[:, 1:].T @ solved[:, 0]
        weights = np.linalg.lstsq(information, score, rcond=1e-6)[0]
        levels = basis @ (solved[:, 0] - solved[:, 1:] @ weights)
        sizes = np.sqrt(np.maximum(levels, 1e-12 * abs(levels).max()))
        correlation = np.tensordot(weights, self._shapes, 1) / np.outer(sizes, sizes)
        if (
            abs(correlation).max() > 1
            or abs(np.linalg.eigvalsh(correlation)).max() > _MOST_COUPLING
        ):
            weights = _positive_solution(information, score)
            levels = basis @ (solved[:, 0] - solved[:, 1:] @ weights)
        levels = np.maximum(levels, 1e-2 * np.median(abs(levels)))
        rise, shift = levels - self.levels, weights - self.weights
        length = rise @ squares @ rise + 2 * rise @ cross @ shift + shift @ among @ shift
        shared = np.tensordot(weights, self._shapes, 1)
        for loading in (0, *np.geomspace(1e-5, 100, 8)):
            try:
                self._root = scipy.linalg.cholesky(
                    shared + np.diag(levels * (1 + loading)), lower=True
                )
            except scipy.linalg.LinAlgError:
                continue
            self.levels, self.weights = levels * (1 + loading), weights
            return float(length)
        return None


def _positive_solution(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """With the fields alone, none of which can have a negative power."""
    values, axes = np.linalg.eigh(information[:_FIELDS, :_FIELDS])
    roots = np.sqrt(np.maximum(values, 1e-9 * abs(values).max() + 1e-300))
    weights = np.zeros(len(score))
    weights[:_FIELDS] = scipy.optimize.nnls(
        roots[:, None] * axes.T, score[:_FIELDS] @ axes / roots
    )[0]
    return weights
