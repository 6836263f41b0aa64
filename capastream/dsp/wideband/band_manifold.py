"""Whitened steering vectors and scans, each at the frequency of its own bin."""

import math
from functools import lru_cache

import numpy as np

from capastream.arrays.array import Array
from capastream.arrays.steering import unit_phasors
from capastream.dsp.doa.aliases import OTHER_LOBE_BEAMWIDTHS
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.near_field import NearFieldManifold
from capastream.dsp.manifold.steering import Manifold
from capastream.dsp.wideband.bins import Bins

_NUDGE_BEAMWIDTHS = 1e-4
# Bins share a scan's tables while the phase at the farthest node is this near, in radians.
_SCAN_PHASE = 0.1
_STEPS_PER_BEAM, _CELLS_PER_BEAM = 4, 8


class Scans:
    """The scan grids of one array, at any share of its frequency."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self._step = _SCAN_PHASE / np.linalg.norm(array.sky.phases, axis=0).max()
        self._coarse = lru_cache(maxsize=8)(self._coarsened)
        self._lobes = lru_cache(maxsize=4096)(self._lobe_height)
        self._tuned = lru_cache(maxsize=512)(self._retuned)

    def grid(self, top: float, scale: float | None = None) -> ScanGrid:
        """Points that suit frequencies up to the share `top`, with the steering of `scale`."""
        octaves = max(0, math.floor(-math.log2(top)))
        if scale is None:
            return self._coarse(octaves)
        return self._tuned(octaves, round((1 - scale) / self._step))

    def highest_lobes(self, scales: np.ndarray, points: np.ndarray) -> np.ndarray:
        """About how much of a wave from each point another direction explains, on ideal nodes."""
        steps = np.rint((1 - scales) / self._step).astype(int)
        cells = np.minimum(self.array.sky.beamwidths / scales[:, None], 1) / _CELLS_PER_BEAM
        places = map(tuple, np.rint(points / cells).tolist())
        return np.array(list(map(self._lobes, steps.tolist(), places)))

    def _lobe_height(self, steps: int, cells: tuple[float, ...]) -> float:
        sky, scale = self.array.sky, max(1 - steps * self._step, self._step / 2)
        point = np.array(cells) * np.minimum(sky.beamwidths / scale, 1) / _CELLS_PER_BEAM
        shares, grid = self.array.whitening**2, self.grid(scale, scale)
        wave = np.exp(1j * scale * point @ sky.phases) * shares / shares.sum()
        lobes, heights = grid.peaks(grid.power(wave[None]), 3)
        other = sky.in_beamwidths(lobes - point) * scale > OTHER_LOBE_BEAMWIDTHS
        return float(heights[other].max(initial=0))

    def _coarsened(self, octaves: int) -> ScanGrid:
        return ScanGrid(self.array, _STEPS_PER_BEAM / 2**octaves)

    def _retuned(self, octaves: int, steps: int) -> ScanGrid:
        return self._coarse(octaves).retuned(1 - steps * self._step)


class BandManifold:
    """For the `bins` of one window. A scale is a frequency as a share of the array's."""

    def __init__(
        self, scans: Scans, bins: Bins, near_field: bool, top: float | None = None
    ) -> None:
        self.array, self.sky, self._scans, self.bins = scans.array, scans.array.sky, scans, bins
        self.scales = bins.frequencies / self.array.frequency
        self._top = top or float(self.scales.max())
        self.grid = scans.grid(self._top)
        self._base = Manifold(self.array, bins.response, self.grid)
        self._near = NearFieldManifold(self._base, asked=True) if near_field else None
        geometry = self._near or self._base
        self.nodes, self.element_gains = geometry.nodes, geometry.element_gains
        self.metric = geometry.metric * self._top**2
        # A fit's prior is one beamwidth wide, and must not narrow a low frequency's error bar.
        self.beamwidths = np.maximum(geometry.beamwidths / self.scales.min(), 1)
        self._nudges = _NUDGE_BEAMWIDTHS * np.minimum(geometry.beamwidths, 1)
        self._sizes: dict[int, np.ndarray] = {}

    def confine(self, points: np.ndarray) -> np.ndarray:
        return (self._near or self._base).confine(points)

    @property
    def is_plain(self) -> bool:
        """Whether the nodes are ideal, and their noise independent."""
        return self.bins.decorrelation is None and self.array.pattern is None

    def separations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In beamwidths at the highest frequency."""
        return self._base.separations(first, second) * self._top

    def steering(
        self, points: np.ndarray, members: np.ndarray, scales: np.ndarray, slopes: bool = False
    ) -> np.ndarray:
        """(bins, slots, 1, N) unit vectors, for the source that is in each slot; −1 is none.

        With `slopes`, each is followed by its derivatives, up to a multiple of itself.
        """
        leads, sizes = self._paths(points)
        phasors = unit_phasors(scales[..., None] / (2 * math.pi) * leads[members])
        waves = phasors[:, :, None] * (sizes if sizes.ndim == 1 else sizes[members, None])
        if slopes:
            turns, swells = self._slopes(points)
            changes = waves * (1j * scales[..., None, None] * turns[members])
            if swells is not None:
                changes += phasors[:, :, None] * swells[members]
            waves = np.concatenate([waves, changes], axis=2)
        if (decorrelation := self.bins.decorrelation) is not None:
            waves = waves @ decorrelation.swapaxes(1, 2)[:, None]
        lengths = np.sqrt(np.vecdot(waves[:, :, 0], waves[:, :, 0]).real)
        return waves * ((members >= 0) / np.maximum(lengths, 1e-150))[..., None, None]

    def _paths(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each wave's phase at the array's frequency, and the factor that no frequency changes."""
        directions, sizes = points[:, : self.sky.dimensions], self.element_gains
        leads = directions @ self.sky.phases
        if self.array.pattern is not None:
            sizes = sizes * self.array.model.gains(self.sky.directions(directions))
        if self._near is not None:
            bends, distances = self._near.bends(points)
            leads, sizes = leads + bends, sizes / distances
        return leads, sizes

    def _slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """(sources, coordinates, N) for each of those two."""
        if self.array.pattern is None and self._near is None:
            return np.broadcast_to(self.sky.phases, (len(points), *self.sky.phases.shape)), None
        pairs = [(self._paths(points + d), self._paths(points - d)) for d in np.diag(self._nudges)]
        turns, swells = (
            np.stack([ahead[part] - behind[part] for ahead, behind in pairs], axis=1)
            / (2 * self._nudges[:, None])
            for part in range(2)
        )
        return turns, swells

    def beam_power(self, place: int, vectors: np.ndarray) -> np.ndarray:
        """Σ |aᴴ v|² over the rows v of `vectors`, across the grid, in the bin at `place`."""
        grid, gains = self._scans.grid(self._top, self.scales[place]), self.element_gains
        decorrelation = self.bins.decorrelation
        if self.is_plain:
            return grid.power(vectors * gains)
        matrix = np.eye(len(gains)) if decorrelation is None else decorrelation[place].T
        if place not in self._sizes:
            sizes = grid.power(matrix * gains)
            self._sizes[place] = np.maximum(sizes, 1e-9 * sizes.max())
        return grid.power(vectors @ matrix * gains) / self._sizes[place]

    def strongest_beams(self) -> list[np.ndarray]:
        """For each bin, the point of its first vector's highest beam, if it has one."""
        vectors = self.bins.vectors[:, :1]
        maps: dict[int, np.ndarray] = {}
        if self.is_plain:
            grids = [self._scans.grid(self._top, scale) for scale in self.scales.tolist()]
            for grid in set(grids):
                places = [place for place, own in enumerate(grids) if own is grid]
                powers = grid.powers(vectors[places, 0] * self.element_gains)
                maps.update(zip(places, powers, strict=True))
        return [
            self.grid.peaks(maps[place] if maps else self.beam_power(place, vector), 1)[0]
            for place, vector in enumerate(vectors)
        ]

    def peaks(self, power: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The highest of a scan as places for sources, which start as plane waves."""
        points, heights = self.grid.peaks(power, count)
        if self._near is not None:
            points = np.column_stack([points, np.zeros(len(points))])
        return self.confine(points), heights
