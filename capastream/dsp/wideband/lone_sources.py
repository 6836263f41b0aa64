"""Most signals in a radio band are one source in one bin. These are all fitted in one go."""

import math

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.dsp.common.significance import DOUBT, chance_limit
from capastream.dsp.doa.aliases import GRID_LOSS
from capastream.dsp.doa.report import Source
from capastream.dsp.wideband.band_fit import BandFit
from capastream.dsp.wideband.band_manifold import BandManifold, Scans
from capastream.dsp.wideband.band_report import describe_sources
from capastream.dsp.wideband.band_search import Found, high_lobes
from capastream.dsp.wideband.band_test import BandTest
from capastream.dsp.wideband.bins import Bins

_MAX_STEPS, _SETTLED = 30, 1e-8
# A weak beam is mostly noise, which may curve more than a wave would.
_LEAST_BEAM = 0.7


def lone_sources(
    scans: Scans, bins: Bins, false_alarm: float, wanted: int | None
) -> dict[int, list[Source]]:
    """The signals for which a full search could find no more than this: one source, or none."""
    single = (np.bincount(bins.signals)[bins.signals] == 1) & (bins.ranks <= 1)
    signals = bins.signals[single & (bins.weights[:, 0] > 0)]
    if not len(signals):
        return {}
    manifold = BandManifold(scans, bins.of_signals(signals), near_field=False)
    test, count = BandTest(manifold, false_alarm), len(signals)
    starts = manifold.strongest_beams()
    if not all(map(len, starts)):
        return {}
    fit = _fitted(test, manifold.confine(np.vstack(starts)))
    margins = test.gains(np.ones((count, 1)), fit) - test.limit
    settled = test.explains(fit) & (test.most_to_gain(fit)[:, 0] < test.limit)
    # One that fails though its eigenvalue is proof has a misfit to explain.
    settled &= (margins > 0) | (manifold.bins.ranks == 0)
    variances = test.data.noise + test.beam_error
    doubtful = settled & (margins > 0)
    if manifold.is_plain and bins.response.all():  # Then the lobes are known from earlier windows.
        lowest = GRID_LOSS * (1 - chance_limit(1, DOUBT) * variances[:, 0])
        doubtful &= scans.highest_lobes(manifold.scales, fit.points) >= lowest
    for place in np.flatnonzero(doubtful).tolist():
        settled[place] = not len(high_lobes(fit, place, variances))
    sources = describe_sources(Found(fit, margins, [fit.points[:0]] * count), false_alarm)
    return {
        int(signals[place]): [sources[place]] * bool(wanted or margins[place] > 0)
        for place in np.flatnonzero(settled).tolist()
    }


def _fitted(test: BandTest, points: np.ndarray) -> BandFit:
    manifold, sky, members = test.manifold, test.manifold.sky, np.arange(len(points))[:, None]
    level = sky.elevation_deg is None or abs(sky.axes[2, 2]) > 1 - 1e-9
    if not (manifold.is_plain and sky.dimensions == 2 and level):
        return BandFit(test.data, points, members).refined()
    inner, outer = np.linalg.norm(sky.confine(np.array([[1e-9, 0], [1, 0]])), axis=1).tolist()
    gains, scales = manifold.element_gains, test.data.first_scales[:, 0]
    phases = sky.phases - (sky.phases @ gains**2)[:, None]
    points, vectors = points.copy(), manifold.bins.vectors[:, 0] * gains
    _climb(vectors, scales.copy(), phases, phases * gains**2 @ phases.T, inner, outer, points)
    return BandFit(test.data, points, members)


@compiled(
    *("complex128:2", "float64:1", "float64:2", "float64:2", "float64", "float64", "out float64:2"),
    brief=True,
)
def _climb(
    vectors: np.ndarray,
    scales: np.ndarray,
    phases: np.ndarray,
    spread: np.ndarray,
    inner: float,
    outer: float,
    points: np.ndarray,
) -> None:
    """What `refined` does for a flat array, whose sky is the ring from `inner` to `outer`.

    Each point takes Gauss-Newton steps up its vector's beam, or else along the ring's edge.
    """
    (xx, xy), yy = (spread[0, 0], spread[0, 1]), spread[1, 1]
    for m in range(len(points)):
        u, v, scale = points[m, 0], points[m, 1], scales[m]
        for _ in range(_MAX_STEPS):
            beam = along = across = 0j
            for n in range(vectors.shape[1]):
                phase = scale * (u * phases[0, n] + v * phases[1, n])
                term = vectors[m, n] * complex(math.cos(phase), -math.sin(phase))
                beam, along, across = (
                    beam + term,
                    along + term * phases[0, n],
                    across + term * phases[1, n],
                )
            size = scale * max(abs(beam) ** 2, _LEAST_BEAM)
            rise_u, rise_v = (
                (along * beam.conjugate()).imag / size,
                (across * beam.conjugate()).imag / size,
            )
            step_u = (yy * rise_u - xy * rise_v) / (xx * yy - xy**2)
            step_v = (xx * rise_v - xy * rise_u) / (xx * yy - xy**2)
            radius, reach = max(math.hypot(u, v), 1e-12), math.hypot(u + step_u, v + step_v)
            edge = min(max(reach, inner), outer)
            if edge != reach and abs(radius - edge) < 1e-9:
                stiffness = xx * v * v - 2 * xy * u * v + yy * u * u + abs(rise_u * u + rise_v * v)
                turn = (rise_v * u - rise_u * v) / stiffness
                step_u, step_v = -turn * v, turn * u
                reach = math.hypot(u + step_u, v + step_v)
            before, shrink = complex(u, v), edge / max(reach, 1e-300)
            u, v = (u + step_u) * shrink, (v + step_v) * shrink
            if abs(complex(u, v) - before) < _SETTLED:
                break
        points[m, 0], points[m, 1] = u, v
