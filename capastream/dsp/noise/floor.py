"""The eigenvalue test: the rank of the signal subspace, and the noise level under it.

Johnstone, "On the distribution of the largest eigenvalue in principal components analysis" (2001);
Kritchman and Nadler, "Non-parametric detection of the number of signals" (2009).
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value

Criterion = Literal["edge", "mdl", "aic"]

DYNAMIC_RANGE = 1e-10
"""Single-precision samples are rounded 150 dB down; this leaves room for how they were made."""
STRONG = 10
"""A signal-to-noise ratio that no error in the noise model can produce."""
RELATED = 0.25
"""Two waves or waveforms are related if one explains this share of the other's power."""
COUPLED_SPREAD = 2.0
"""Coupling between the nodes can spread the noise's eigenvalues by this factor."""
# The shifted gamma distribution with the complex Tracy-Widom mean, variance and skewness.
_SHAPE, _SCALE, _SHIFT = 79.66, 0.10104, -9.82
_NORMAL_QUANTILE = NormalDist().inv_cdf(1 - SIGNIFICANCE)


class NoiseFloors(NamedTuple):
    """Each field has one value for each bin."""

    ranks: np.ndarray
    noise: np.ndarray
    thresholds: np.ndarray
    snapshots: np.ndarray
    """The effective number: fewer than were taken if the noise's eigenvalues spread too widely.
    It is 1 where there are too few to measure the noise by."""


def noise_floors(
    values: np.ndarray,
    traces: np.ndarray,
    nodes: int,
    snapshots: np.ndarray,
    cap: int,
    false_alarm: float,
    criterion: Criterion = "edge",
) -> NoiseFloors:
    """From each bin's leading eigenvalues, in falling order, and the trace of its covariance."""
    values, traces = np.ascontiguousarray(values[:, :nodes]), np.ascontiguousarray(traces)
    ranks = np.array([-1] * len(values), np.int64)
    if criterion != "edge":
        for place, row in enumerate(values):
            ranks[place] = _information_rank(
                row[:cap], traces[place], nodes, snapshots[place], criterion
            )
    table = _floors(
        values, traces, nodes, snapshots, cap, _tracy_widom_quantile(false_alarm), ranks
    )
    return NoiseFloors(ranks, *table)


def tracy_widom_threshold(nodes: float, snapshots: float, false_alarm: float) -> float:
    """The level, over σ², that white noise's largest eigenvalue exceeds with that probability."""
    return _threshold(nodes, snapshots, _tracy_widom_quantile(false_alarm))


def measured_noise_loss(
    nodes: int, snapshots: np.ndarray, measured: np.ndarray | float
) -> np.ndarray:
    """The loss of snapshots that raises the threshold as whitening by a measured covariance does.

    The eigenvalues are then those of an F matrix, whose edge Wachter's distribution gives.
    """
    window, sample = nodes / snapshots, nodes / measured
    root = (1 + np.sqrt(window + sample - window * sample)) / np.sqrt(1 - sample) - 1
    return np.asarray(root**2 / window)


@lru_cache(maxsize=256)
def _tracy_widom_quantile(false_alarm: float) -> float:
    return _SCALE * critical_value(_SHAPE, false_alarm) + _SHIFT


def _information_rank(
    values: np.ndarray, trace: float, nodes: int, snapshots: float, criterion: Criterion
) -> int:
    """Wax and Kailath, "Detection of signals by information theoretic criteria" (1985)."""
    size, samples = sorted((nodes, snapshots))
    least = DYNAMIC_RANGE * values[0]
    values = values[: max(0, min(int(size) - 1, int(np.sum(values > least))))]
    ranks = np.arange(len(values) + 1)
    rests = np.maximum(trace - np.append(0, np.cumsum(values)), least / 100)
    logs = np.append(0, np.cumsum(np.log(values))) + (size - ranks) * np.log(rests / (size - ranks))
    penalty = math.log(samples) / 2 if criterion == "mdl" else 1.0
    return int(np.argmin(samples * logs + penalty * ranks * (2 * size - ranks)))


@compiled("float64", "float64", "float64", brief=True)
def _threshold(nodes: float, snapshots: float, quantile: float) -> float:
    root_n, root_t = math.sqrt(nodes), math.sqrt(snapshots)
    scale = (root_n + root_t) * (1 / root_n + 1 / root_t) ** (1 / 3)
    return float(((root_n + root_t) ** 2 + quantile * scale) / snapshots)


@compiled("float64:1", "float64", "float64", brief=True)
def _spread_ratio(values: np.ndarray, snapshots: float, least: float) -> tuple[float, float]:
    """John's sphericity statistic over its mean, and its critical value on the same scale.

    For n eigenvalues of white noise, T Σ(λ/mean − 1)² is χ² with n² − 1 degrees of freedom.
    """
    mean, squares, freedom = 0.0, 0.0, max(len(values) ** 2 - 1, 1)
    for value in values:
        mean += max(value, least) / len(values)
    for value in values:
        squares += (max(value, least) / mean - 1) ** 2
    variance = 2 / (9 * freedom)  # Of its cube root, which Wilson and Hilferty found normal.
    critical = (1 - variance + _NORMAL_QUANTILE * math.sqrt(variance)) ** 3
    return snapshots * squares / freedom, critical


@compiled(
    *("float64:2", "float64:1", "int64", "float64:1", "int64", "float64", "out int64:1"), brief=True
)
def _floors(
    values: np.ndarray,
    traces: np.ndarray,
    nodes: int,
    snapshots: np.ndarray,
    cap: int,
    quantile: float,
    ranks: np.ndarray,
) -> np.ndarray:
    """A rank of −1 is replaced by the position of the last eigenvalue over its threshold.

    The last one counts, since stronger signals that are not yet removed inflate the noise.
    """
    table = np.empty((3, len(values)))
    for place in range(len(values)):
        row, count = values[place], snapshots[place]
        least, complete = DYNAMIC_RANGE * row[0] + 1e-300, len(row) == nodes
        if count < 2 or _threshold(nodes, count, quantile) >= max(nodes, 2):
            # No eigenvalue could pass. The residual of a fit must show the noise instead.
            ranks[place], table[0, place], table[1, place], table[2, place] = 1, least, least, 1
            continue
        given = ranks[place] >= 0
        rank = ranks[place] if given else min(len(row), cap, nodes - 1, int(count) - 1)
        while True:
            rest, left = traces[place], nodes - rank
            for k in range(rank):
                rest -= row[k]
            mean, effective, factor = max(rest, least / 100) / left, count, 0.0
            if complete and not given and left < 3:
                factor = COUPLED_SPREAD  # Too few are left to measure the spread.
            elif complete and not given:
                ratio, critical = _spread_ratio(row[rank:], count - rank, least)
                if ratio > critical:
                    effective = max(count / ratio, min(count, 2 * nodes))
                    factor = _threshold(left + 1, max(effective / critical, 2 * nodes), quantile)
            if given or not rank:
                break
            # Each eigenpair removed takes one row and one column's worth of noise with it.
            white = _threshold(left + 1, count - rank + 1, quantile)
            white *= (mean * left + row[rank - 1]) / (left + 1)
            if row[rank - 1] > max(white, factor * mean, least):
                break
            rank -= 1
        factor = max(factor, _threshold(left, count - rank, quantile))
        ranks[place], table[0, place] = rank, mean * count / (count - rank)
        table[1, place], table[2, place] = max(factor * mean, least), effective
    return table
