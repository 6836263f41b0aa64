"""Pilots behind a combiner.

A pilot's gain is the same in every dwell, so the dwells' channel vectors make one long vector, as
if of that many more chains. That is why one chain is enough.
"""

import dataclasses
import math

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.covariance.window import SUBWINDOWS, Window
from capastream.dsp.doa.peaks import refine_peaks
from capastream.dsp.manifold.manifold import Manifold, Scans
from capastream.dsp.pilots.channels import Look, Whitening, every_regression, whitening_of
from capastream.dsp.pilots.segments import Interference, Segments, regression
from capastream.dsp.pilots.synchronisation import Synchroniser
from capastream.dsp.subspace.combined.floors import pooled_floors
from capastream.dsp.subspace.combined.looks import Looks
from capastream.dsp.subspace.eigensolver import Request

# The search for the carrier offset across dwells: its reach in deviations, and its step in cycles
# a window.
_REACH, _STEP = 4.0, 0.25
_ALTERNATIONS = 3
# A look's own gain takes one dimension, which is then an eighth of them or less.
_LEAST_DIMENSIONS = 8


def looks_in_chains(
    window: Window, dwells: Looks, synchroniser: Synchroniser, request: Request, scans: Scans
) -> list[list[Look]]:
    """Each pilot's, from `dwells` that each hold consecutive snapshots."""
    noise = pooled_floors(dwells, request).noise[0]
    segments = Segments(dwells.samples / noise**0.5, dwells.rows, window.start)
    synchroniser.update(segments, request.false_alarm)
    if (found := len(synchroniser.found)) and np.median(dwells.counts) > 2 * found:
        waveforms = segments.waveforms(synchroniser.spectra, synchroniser.found)
        residual = regression(waveforms, dwells.samples).residual
        residual *= np.sqrt(dwells.counts / np.maximum(dwells.counts - found, 1))[:, None, None]
        noise = pooled_floors(dataclasses.replace(dwells, samples=residual), request).noise[0]
        segments = Segments(dwells.samples / noise**0.5, dwells.rows, window.start)
    filters, energies, residual = every_regression(segments, synchroniser)
    interference = Interference.of(residual, segments.counts - found)
    channels = filters @ segments.samples * np.sqrt(energies)[..., None]
    parts = window.subwindow_indices[dwells.rows]
    shares = (parts[..., None] == np.arange(len(window.counts))) & (dwells.rows >= 0)[..., None]
    shares, stacks, is_steady = shares.sum(axis=1) / dwells.counts[:, None], [], True
    for pilot, lock in enumerate(synchroniser.locks):
        seen = interference.seen_by(segments.shifted(synchroniser.spectra[pilot], lock), residual)
        vectors, sizes = channels[:, pilot], np.sqrt(energies[:, pilot])
        combiners = dwells.transforms * sizes[:, None, None]
        for dwell, whitening in _whitenings(vectors, seen, request.false_alarm).items():
            vectors[dwell] = whitening.applied_to(vectors[dwell])
            combiners[dwell] = whitening.applied_to(combiners[dwell])
        combiners /= abs(combiners).max()  # Their scale is free, and scans are in single precision.
        if pilot in synchroniser.offset_stds:
            reach = _REACH * synchroniser.offset_stds[pilot] * dwells.length
            vectors, fits = _made_coherent(vectors, combiners, dwells.centres, reach, scans)
            is_steady &= fits
        stacks.append((vectors, combiners, energies[:, pilot, None] * shares))
    count = 1 if is_steady else min(SUBWINDOWS, dwells.dimensions.sum() // _LEAST_DIMENSIONS)
    spans = np.array_split(np.arange(len(shares)), min(max(count, 1), len(shares)))
    return [[_stacked(*stack, dwells.centres, span) for span in spans] for stack in stacks]


def _whitenings(
    vectors: np.ndarray, interference: Interference, false_alarm: float
) -> dict[int, Whitening]:
    """For the dwells that have any interference."""
    errors = {
        dwell: (interference.vectors[dwell, raised], interference.levels[dwell, raised])
        for dwell, raised in enumerate(interference.levels > 1)
        if raised.any()
    }
    own = {n: whitening_of(vectors[n], *each, false_alarm) for n, each in errors.items()}
    # A weight that followed its own dwell's error would bias the fit, so the dwells share one.
    if shares := [each.outside_share for each in own.values() if each.left_level > 1]:
        return {n: each._replace(outside_share=float(np.mean(shares))) for n, each in own.items()}
    return own


def _stacked(
    vectors: np.ndarray,
    combiners: np.ndarray,
    energies: np.ndarray,
    times: np.ndarray,
    span: np.ndarray,
) -> Look:
    time = float(np.average(times[span], weights=energies[span].sum(axis=1)))
    combiner = combiners[span].reshape(-1, combiners.shape[2])
    return Look(vectors[span].ravel(), energies[span].sum(axis=0), time, combiner)


def _made_coherent(
    vectors: np.ndarray, combiners: np.ndarray, times: np.ndarray, reach: float, scans: Scans
) -> tuple[np.ndarray, bool]:
    """The (dwells, K) `vectors` less what is left of the carrier offset, and whether one fixed wave
    then explains them.

    A dwell's phase depends on the direction too, so the two are searched together, up to `reach`
    cycles a window.
    """
    nodes = combiners.shape[2]
    manifold = Manifold(scans, np.ones(nodes), combiners.reshape(1, -1, nodes))

    energy = np.vdot(vectors, vectors).real + 1e-300

    def turned(cycles: float) -> np.ndarray:
        return np.asarray(vectors * np.exp(-2j * np.pi * cycles * times)[:, None]).reshape(1, -1)

    steps = math.floor(min(reach, len(times) / 2) / _STEP + 0.5)
    trials = (_STEP * np.arange(-steps, steps + 1)).tolist()
    peaks = [
        manifold.grid.peaks(manifold.beam_power(turned(cycles) / energy**0.5), 1)
        for cycles in trials
    ]
    best = int(np.argmax([heights.sum() for _, heights in peaks]))
    cycles, point = trials[best], peaks[best][0]
    if not len(point):
        return vectors, True
    for _ in range(_ALTERNATIONS):
        point, height = refine_peaks(manifold, turned(cycles), point)
        parts = (
            (manifold.steering(point).conj() * turned(cycles)).reshape(vectors.shape).sum(axis=1)
        )
        parts *= np.exp(-1j * np.angle(parts.sum()))
        weights = np.maximum(parts.real, 0)
        levers = 2 * np.pi * (times - np.average(times, weights=weights + 1e-300))
        step = levers @ parts.imag / (levers**2 @ weights + 1)
        cycles += float(np.clip(step, -_STEP, _STEP))
    left = energy - height[0]
    return turned(cycles).reshape(vectors.shape), left < critical_value(vectors.size, SIGNIFICANCE)
