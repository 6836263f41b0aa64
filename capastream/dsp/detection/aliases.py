"""Other directions that fit as well: grating lobes, and the far end of a line."""

from functools import lru_cache

import numpy as np

from capastream.dsp.common.significance import SIGNIFICANCE, critical_value
from capastream.dsp.doa.peaks import refine_peaks
from capastream.dsp.doa.wsf import Fit
from capastream.dsp.manifold.manifold import Manifold, Scans

MAX_ALIASES = 16
# Between the grid's points, a lobe shows at least this share of its height.
_GRID_LOSS = 0.8
# No lobe is an alias whose wave differs from the source's by more than this share.
_MOST_SLACK = 0.5
_CELLS_PER_BEAM = 8
_HORIZON_POINTS = 12
_OTHER_LOBE_BEAMWIDTHS = 0.5


def lobes_of(fit: Fit, points: np.ndarray) -> list[np.ndarray]:
    """For the source at each of the `points`, all its lobes that are possible, likeliest first.

    A lobe is possible if its wave differs from the source's by no more than the noise and the
    array's error. Of lobes within a factor e in likelihood, the nearest to broadside comes first.
    """
    cells = fit.cells
    manifold, sky = cells.manifold.with_wavefronts(None), cells.manifold.sky
    if _has_low_lobes(manifold, cells.bins):
        return list(points[:, None])
    residuals, bins = cells.by_group(fit.residuals), cells.by_group(cells.bins)
    own = np.maximum(fit.residuals_without - residuals, 0)
    strengths, found = np.vecdot(own, cells.by_group(cells.weights)) + 1e-30, []
    for source, (point, strength) in enumerate(zip(points, strengths, strict=True)):
        places = bins[source % len(bins)]
        place = int(places[strength.argmax()])
        lobes, heights = _high_lobes(manifold, place, point)
        total, slack = float(strength.sum()), _MOST_SLACK
        if len(heights) and heights[0] > _GRID_LOSS * (1 - slack):
            misfit = np.average(residuals[source % len(bins)], weights=own[source] + 1e-30)
            error = max(misfit - manifold.channels / total, manifold.array.tolerance**2)
            slack = min((error**0.5 + (critical_value(1, SIGNIFICANCE) / total) ** 0.5) ** 2, slack)
        if not len(lobes := lobes[heights > _GRID_LOSS * (1 - slack)]):
            found.append(point[None])
            continue
        waves = manifold.steering(np.tile(point, (len(places), 1, 1)), places)
        lobes = refine_peaks(manifold, waves[strength.argmax()], lobes, place)[0]
        lobes = lobes[manifold.separations(lobes, point) * manifold.scales[place] > 0.25]
        lobes = np.vstack([point, lobes])
        rivals = manifold.steering(np.tile(sky.confine(lobes), (len(places), 1, 1)), places)
        losses = 1 - strength @ abs(np.vecdot(rivals, waves)) ** 2 / total
        levels = np.maximum(losses - losses.min(), 1 / total + 1e-9)
        order = np.lexsort((np.linalg.norm(lobes, axis=1).round(9), levels))
        found.append(lobes[order[losses[order] <= max(slack, losses.min())]])
    return found


def _has_low_lobes(manifold: Manifold, bins: np.ndarray) -> bool:
    """Whether no direction has an alias, where the beam pattern is the same in all of them."""
    if not manifold.is_ideal or manifold.sky.dimensions == 3 or manifold.sky.elevation_deg:
        return False
    scale = manifold.scans.rounded(max(manifold.scales[bins].tolist()))
    highest = _highest_lobe(manifold.scans, manifold.response.tobytes(), scale)
    return highest <= _GRID_LOSS * (1 - _MOST_SLACK)


@lru_cache(maxsize=64)
def _highest_lobe(scans: Scans, response: bytes, scale: float) -> float:
    """From points on half of the horizon, the sky holds every offset between two directions."""
    manifold = Manifold(scans, np.frombuffer(response), scales=np.array([scale]))
    turns = np.linspace(0, np.pi, _HORIZON_POINTS ** (manifold.sky.dimensions - 1), endpoint=False)
    horizon = np.column_stack([np.cos(turns), np.sin(turns)])[:, : manifold.sky.dimensions]
    return max(float(_scanned(manifold, 0, point)[1].max(initial=0)) for point in horizon)


def _high_lobes(manifold: Manifold, place: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest other lobes of the beam pattern, which hardly change within a small cell."""
    scale = float(manifold.scales[place])
    if manifold.transforms is not None:
        return _scanned(manifold, place, point)
    cell = np.minimum(manifold.beamwidths, 1) / _CELLS_PER_BEAM
    nearest = tuple((np.rint(point / cell) * cell).tolist())
    return _cached(
        manifold.scans, manifold.response.tobytes(), manifold.scans.rounded(scale), nearest
    )


@lru_cache(maxsize=1024)
def _cached(
    scans: Scans, response: bytes, scale: float, point: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    manifold = Manifold(scans, np.frombuffer(response), scales=np.array([scale]))
    return _scanned(manifold, 0, np.array(point))


def _scanned(manifold: Manifold, place: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    power = manifold.beam_power(manifold.steering(point[None], np.array([place])), place)
    lobes, heights = manifold.grid.peaks(power, MAX_ALIASES + 1)
    other = manifold.separations(lobes, point) * manifold.scales[place] > _OTHER_LOBE_BEAMWIDTHS
    return lobes[other], heights[other]
