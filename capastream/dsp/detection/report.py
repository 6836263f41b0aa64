"""Turns a selected model into sources, with error bars, powers, frequencies and times."""

import math
from dataclasses import dataclass

import numpy as np

from capastream.arrays.sky import Sky
from capastream.dsp.common.results import Detection, Measurement
from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.detection.aliases import lobes_of
from capastream.dsp.detection.error_bars import array_errors, covariances
from capastream.dsp.detection.selection import Selection
from capastream.dsp.detection.strengths import strengths
from capastream.dsp.detection.timing import timing
from capastream.dsp.doa.cells import WEAK, subwindow_times
from capastream.dsp.doa.stationary import with_constant_powers
from capastream.dsp.doa.wsf import Fit, Problem, path_basis
from capastream.dsp.manifold.angles import direction_fields
from capastream.dsp.subspace.subspace import Subspace
from capastream.dsp.subspace.whitening import FITTED_NODES

# A fitted rate is good to a tenth of itself, since a path is seldom so simple.
_RATE_ERROR = 0.1
_LAST_FIT_EVALUATIONS = 6


@dataclass(frozen=True, kw_only=True)
class Source:
    """A detection, while it is still a point of the sky."""

    point: np.ndarray
    covariance: np.ndarray
    snr: float
    fit: float
    measurement: Measurement | None
    """None if it did not pass the test."""
    aliases: np.ndarray
    curvature: tuple[float, float] | None = None
    spread_deg: float | None = None
    signal: tuple[float, float] | None = None
    """Its frequency and bandwidth."""
    pilot: int | None = None


def ranked_detections(sky: Sky, sources: list[Source]) -> list[Detection]:
    """Those that passed the test first, and then by strength."""
    sources = sorted(sources, key=lambda source: (source.measurement is None, -source.snr))
    directions = direction_fields(
        sky,
        np.array([source.point for source in sources]),
        np.array([source.covariance for source in sources]),
        [source.aliases for source in sources],
        [source.curvature for source in sources],
    )
    return [
        Detection(
            **direction,
            snr_db=10 * math.log10(source.snr),
            fit=source.fit,
            spread_deg=source.spread_deg,
            frequency_hz=source.signal and source.signal[0],
            bandwidth_hz=source.signal and source.signal[1],
            pilot=source.pilot,
            significant=source.measurement is not None,
            measurement=source.measurement,
        )
        for source, direction in zip(sources, directions, strict=True)
    ]


def last_fit(fit: Fit, refine: bool) -> tuple[Fit, np.ndarray]:
    """The search allows for the whole tolerance. This allows only for the error that is there."""
    budget, errors = fit.problem.budget, array_errors(fit)
    budget.limit = budget.spent + _LAST_FIT_EVALUATIONS
    omitted = np.zeros(1)
    if WEAK not in fit.cells.kinds_present and not errors.any():
        return fit.without_error.refined(math.inf) if refine else fit.without_error, errors
    if (weak := fit.cells.kinds == WEAK).any():
        # A vector of noise alone would look like information, but is none.
        clear = abs(fit.amplitudes).max(axis=1) ** 2 * fit.weights > critical_value(1, SIGNIFICANCE)
        enough = fit.by_source(fit.amplitudes * (clear | ~weak)[:, None]).any(axis=(1, 2)).all()
        omitted = np.where(weak & ~clear & enough, 1e30, 0)
    for _ in range(2):
        by_cell = errors.repeat(len(fit.problem.basis))[:, None] + omitted
        # The error that is evident may be only that of the search's last step, which is unchecked.
        problem = Problem(fit.cells, by_cell, budget)
        last = Fit(problem, fit.paths) if errors.any() else fit.with_error(by_cell)
        last = last.refined() if refine else last
        if not errors.any() or ((remaining := array_errors(last)) >= errors / 2).all():
            break
        errors, fit = remaining, last
    cells = fit.cells
    whitened = cells.manifold.transforms is not None and cells.manifold.channels <= FITTED_NODES
    if refine and whitened and errors.any() and cells.times is None and not cells.are_looks:
        loaded = cells.loaded(errors.repeat(len(fit.problem.basis)))
        budget.limit += _LAST_FIT_EVALUATIONS
        robust = Fit(Problem(loaded, omitted, budget), last.paths).refined()
        last = Fit(last.problem, robust.paths)
        last.information = robust.information
    return last, errors


def describe(selection: Selection, subspace: Subspace, refine: bool = True) -> list[Source]:
    """With no `refine`, the sources are a spectrum's peaks, and stay where they are."""
    unfinished = selection.fit.problem.budget.is_spent
    fit, errors = last_fit(selection.fit, refine)
    if (looks := subspace.looks) and looks.covariances is not None and not errors.any():
        fit = with_constant_powers(fit, looks.covariances / subspace.noise[0], subspace.snapshots)
    sky, wavefronts = fit.cells.manifold.sky, fit.cells.manifold.wavefronts
    dimensions, false_alarm = sky.dimensions, selection.test.false_alarm
    powers, snrs, qualities, signals = strengths(fit, subspace)
    times = timing(subspace, powers)
    spreads, systematic = covariances(fit, errors, selection.clutter, snrs)
    if selection.scatter is not None:
        spreads[0, 0, :, 0] += selection.scatter
    paths = fit.paths.reshape(len(snrs), *fit.paths.shape[2:])
    if not refine:  # A spectrum's peak is biased by as far as it lies from the best fit.
        biases = (fit.refined().paths - fit.paths).reshape(paths.shape)
        spreads = spreads + biases[:, :, :, None, None] * biases[:, None, None]
    points = means = paths[:, 0]
    centre = during = spreads[:, 0, :, 0]
    rates = np.zeros((len(snrs), dimensions))
    # Any faster, and the motion would have raised an eigenvalue of its own.
    lengths = (times.on_air[:, 1] - times.on_air[:, 0]) * fit.cells.scales
    rate_variances = (1.5 * sky.beamwidths.mean() / lengths) ** 2 / snrs
    if fit.cells.times is not None:
        mean = times.shares @ path_basis(subwindow_times(subspace))
        slope = np.column_stack([0 * times.epoch, 1 + 0 * times.epoch, 2 * times.epoch])
        # The tangent at the source's epoch has the least variance, but misses a path that bends.
        # So the estimate shrinks from the path's own centre to that, as James and Stein's does.
        tangent, bends = mean - times.epoch[:, None] * slope, np.vecdot(paths[:, 2], paths[:, 2])
        chance = critical_value(1, SIGNIFICANCE) * np.einsum("maa->m", spreads[:, 2, :, 2])
        bent = 1 - chance / np.maximum(bends, chance)
        tangent += bent[:, None] * (path_basis(np.zeros(1)) - tangent)
        levers = np.array([tangent, mean, slope])
        points, means, rates = np.einsum("lmi,mia->lma", levers, paths)
        centre, during, turning = np.einsum("lmi,miajb,lmj->lmab", levers, spreads, levers)
        drifts = rates * times.epoch_std[:, None]
        centre, rates = centre + drifts[:, None] * drifts[:, :, None], rates[:, :dimensions]
        rate_variances = np.einsum("maa->m", turning[:, :dimensions, :dimensions])
        rate_variances = rate_variances + _RATE_ERROR**2 * np.vecdot(rates, rates)
    curvatures = zip(points[:, -1].tolist(), centre[:, -1, -1].tolist(), strict=True)
    sources, on_sky = [], np.s_[:dimensions, :dimensions]
    if selection.aliases is None:
        lobes = lobes_of(fit, points[:, :dimensions])
    else:
        lobes = list(map(np.vstack, zip(points[:, :dimensions], selection.aliases, strict=True)))
    for n, (curvature, margin) in enumerate(
        zip(curvatures, selection.margins.tolist(), strict=True)
    ):
        point, covariance = _visible(sky, lobes[n][0], centre[n][on_sky])
        aliases = sky.confine(lobes[n][1:]) if len(lobes[n]) > 1 else lobes[n][1:]
        ranged = curvature if wavefronts is not None and wavefronts.reported else None
        may_settle = selection.aliases is not None and len(aliases) > 0  # With the next patterns.
        measurement = Measurement(
            point=(point + (means[n] - points[n])[:dimensions]).tolist(),
            covariance=(covariance if during is centre else during[n][on_sky]).tolist(),
            epoch=float(times.epoch[n]),
            epoch_std=float(times.epoch_std[n]),
            duration=float(times.duration[n]),
            on_air=tuple(times.on_air[n].tolist()),
            rate=rates[n].tolist(),
            rate_variance=float(rate_variances[n]),
            marginal=unfinished or margin < -math.log(false_alarm) or may_settle,
            lasting_share=float(systematic[n]),
            aliases=(aliases - point).tolist(),
            curvature=ranged,
        )
        sources.append(
            Source(
                point=point,
                covariance=covariance,
                snr=float(snrs[n]),
                fit=float(qualities[n]),
                measurement=measurement if margin > 0 else None,
                aliases=aliases,
                curvature=ranged,
                signal=signals[n],
            )
        )
    return sources


def _visible(sky: Sky, point: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fitted point brought into the visible region, by conditioning on that boundary.

    What is too far out for its covariance is a scale error, and is taken off radially.
    """
    if sky.dimensions < 3 and sky.elevation_deg is None and point @ point <= 1:
        return point, covariance
    offset = point - sky.confine(point)
    if (distance := float(np.linalg.norm(offset))) > 1e-12:
        pull = covariance @ offset / distance
        variance = pull @ offset / distance
        total = max(variance, distance**2 / (2 * critical_value(0.5, SIGNIFICANCE)))
        point = point - pull * distance / total
        if sky.dimensions == 3:  # The direction is on the sphere for certain.
            radial = np.outer(offset, offset) / distance**2 * np.linalg.eigvalsh(covariance)[0]
            covariance = covariance - np.outer(pull, pull) / total + radial
    return sky.confine(point), covariance
