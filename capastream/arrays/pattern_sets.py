"""Generated combiner patterns: random phases, Fourier beams, and sum and difference beams.

Recordings name these patterns and do not hold them, so what a recipe gives must never change.
"""

import math
from collections.abc import Sequence

import numpy as np

from capastream.arrays.combiner import Beam, Combiner, Recipe
from capastream.arrays.directions import angles_deg, unit_vectors
from capastream.arrays.sky import Sky
from capastream.arrays.steering import SteeringModel

_DEFAULT_COUNT = 10
# One chain alone gives no direction, so a search has two or more.
_FEWEST_SEARCHING = 2
# A search takes one chain in so many, or with few chains, one dwell in so many.
_SEARCH_PERIOD = 4


def cycle_of(combiner: Combiner, chains: int, sky: Sky) -> list[Recipe]:
    """The recipes of a generated set."""
    turns = range(combiner.count or _DEFAULT_COUNT)
    if combiner.patterns == "fourier":
        plans = _fourier_beams(sky, chains)
    else:
        # A source that is in some patterns' sidelobes alone is ambiguous without random ones.
        plan = tracking_beams if chains < 2 * len(combiner.beams) else _shared_beams
        plans = [plan(combiner.beams, chains, turn, sky) for turn in turns]
    return [Recipe(beams, seed) for seed, beams in enumerate(plans)]


def tracking_beams(
    directions: Sequence[tuple[float, float]], chains: int, turn: int, sky: Sky
) -> tuple[Beam, ...]:
    """The beams of dwell number `turn`, which leave room to search for new sources."""
    if chains - len(directions) * _beams_per_source(sky) >= _FEWEST_SEARCHING:
        return _shared_beams(directions, chains, turn, sky)
    if (searching := chains // _SEARCH_PERIOD) >= _FEWEST_SEARCHING:
        return _shared_beams(directions, chains - searching, turn, sky)
    searches, place = divmod(turn, _SEARCH_PERIOD)
    return _shared_beams(directions, chains, turn - searches - 1, sky) if place else ()


def _shared_beams(
    directions: Sequence[tuple[float, float]], chains: int, turn: int, sky: Sky
) -> tuple[Beam, ...]:
    """A sum beam and difference beams at each direction. Those that do not fit take turns."""
    if not directions:
        return ()
    per_source, count = _beams_per_source(sky), len(directions)
    if chains == 1:
        visit, source = divmod(turn, count)
        return (_beam(directions[source], visit % per_source),)
    served = min(count, chains // 2)
    spare, beams = chains - 2 * served, list[Beam]()
    for place in range(served):
        visit, source = divmod(turn * served + place, count)
        axes = [1 + visit % (per_source - 1)]
        if (place + turn) % served < spare:
            axes = list(range(1, per_source))
        beams += [_beam(directions[source], kind) for kind in (0, *axes)]
    return tuple(beams)


def _beam(direction: tuple[float, float], kind: int) -> Beam:
    return direction[0], direction[1], (0, 1, 2)[kind]


def _beams_per_source(sky: Sky) -> int:
    return 1 + min(sky.dimensions, 2)


def _fourier_beams(sky: Sky, chains: int) -> list[tuple[Beam, ...]]:
    """Beams a beamwidth apart. Each pattern has a compact tile of them, for their ratios give the
    direction. A tile of under four lies along one axis, so the sky is then covered along each."""
    spacings = sky.beamwidths[:2]
    ranges = [np.arange(-int(1 / spacing), int(1 / spacing) + 1) for spacing in spacings]
    places = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))
    places = places[np.linalg.norm(places * spacings, axis=1) <= 1 + 1e-9]
    cosines = places * spacings
    heights = np.sqrt(np.maximum(1 - np.vecdot(cosines, cosines), 0))
    directions = np.column_stack([cosines, heights]) @ sky.axes[: len(ranges) + 1]
    angles = np.transpose(angles_deg(directions)).tolist()
    rows, tiles = math.isqrt(chains), []
    along, across = places[:, 0], places[:, -1] * (len(ranges) - 1)
    for first, second in [(along, across), (across, along)][: 1 + (1 < chains < 4)]:
        strips = second // rows
        order = np.lexsort((second, first * (1 - 2 * (strips % 2)), strips))
        filled = np.resize(order, (-(-len(order) // chains), min(chains, len(order))))
        tiles += [tuple(_beam(angles[beam], 0) for beam in tile) for tile in filled.tolist()]
    return tiles


def made_from(
    recipe: Recipe,
    combiner: Combiner,
    chains: int,
    model: SteeringModel,
    sky: Sky,
    areas: np.ndarray,
) -> np.ndarray:
    """The (chains, nodes) pattern, under the combiner's constraint.

    Each beam has a random phase too. That is phase switching, which tells a carrier from a
    receiver's DC offset.
    """
    nodes = len(model.positions)
    # NumPy keeps a bit generator's raw output the same in all its releases.
    bits = np.random.PCG64([combiner.seed, recipe.seed]).random_raw((chains, nodes))
    phases, sizes = (bits >> 11) * (2 * np.pi / 2**53), np.ones((chains, nodes))
    for chain, (azimuth, elevation, kind) in enumerate(recipe.beams):
        wave = model.response(azimuth, elevation)
        taper = _lever(sky, unit_vectors(azimuth, elevation), kind - 1) if kind else 1.0
        phases[chain] = phases[chain, 0] - np.angle(wave) + np.pi * np.less(taper, 0)
        # With equal rms weights, chains' noise is equal whether it is the field's or their own.
        power = np.average(abs(wave * taper) ** 2, weights=areas)
        sizes[chain] = abs(wave * taper) / math.sqrt(power + 1e-300)
    if combiner.constraint.endswith("-bit"):
        step = 2 * np.pi / 2 ** int(combiner.constraint.removesuffix("-bit"))
        phases = np.rint(phases / step) * step
    pattern = np.exp(1j * phases)
    if combiner.constraint == "lorentzian":
        return (1j + pattern) / 2
    return pattern * sizes if combiner.constraint == "free" else pattern


def _lever(sky: Sky, direction: np.ndarray, axis: int) -> np.ndarray:
    """How each node's phase changes as a source moves along one of its two axes."""
    if sky.dimensions < 3:
        lever = sky.phases[min(axis, sky.dimensions - 1)]
    else:
        point = sky.points(direction)
        first = np.cross(point, np.eye(3)[np.argmin(abs(point).round(9))])
        lever = (first, np.cross(point, first))[axis] @ sky.phases
    # Rounding must not decide the sign at the centre.
    return np.asarray(lever * (abs(lever) > 1e-9 * abs(lever).max()))
