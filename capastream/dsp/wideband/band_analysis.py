"""From a window of frames to its signals, and the eigenvectors of their bins."""

import logging
import math
from itertools import pairwise

import msgspec
import numpy as np

from capastream.dsp.subspace.decomposition import DecompositionSettings
from capastream.dsp.wideband.bin_decomposition import Gathered, decompose
from capastream.dsp.wideband.bin_noise import NoiseMemory
from capastream.dsp.wideband.bins import Bins
from capastream.dsp.wideband.coverage import (
    MAX_BINS,
    MAX_SIGNALS,
    BandPlan,
    Coverage,
    Pair,
    widest_bin,
)
from capastream.dsp.wideband.signals import noise_floor, occupied_stretches, quiet_bins
from capastream.dsp.wideband.sliding_frames import Frames, SlidingFrames
from capastream.errors import InputError

log = logging.getLogger(__name__)

_FEWEST_FRAMES = 3
CROWDED_WARNING = "the band is crowded, so only its strongest signals are followed"
# A drifting offset has this share of its power in changes that are slower than a frame.
_SLOW_SHARE = 0.9
_LOOKED_AT = 8
# A node is dead if it is 40 dB under the others.
_DEAD_POWER = 1e-4
# Nodes can share their noise, so a search counts on no more than this many being independent.
_INDEPENDENT_NODES = 4


class BandWindow(msgspec.Struct, frozen=True, kw_only=True):
    edges: list[int]
    """Its first snapshot, and the one after its last."""
    flags: list[str]
    bins: Bins | None
    """None if nothing is on the air, or the window has no good data."""
    channels: list[Pair]
    """Each signal's lowest and highest frequency. Empty where the whole band is one signal."""
    searched: bool
    """Whether the signals were found, and not given."""
    extent: Pair
    period: float | None
    """The frequencies of complex samples repeat at their rate."""
    power: np.ndarray
    """Of each of the bank's bins across the `extent`, per whitened node."""
    floor: np.ndarray
    """The noise under that, if there was a search."""
    sources: int | None
    """The number in each signal, if given."""
    max_sources: int
    false_alarm: float
    level_noise: bool


class BandAnalysis:
    def __init__(self, plan: BandPlan, window: int, hop: int, remove_dc: bool) -> None:
        bank = plan.filter_bank(window)
        self.plan, self._bank, self._remove_dc = plan, bank, remove_dc
        self.places, self._spacing = plan.places(bank), plan.rate / bank.size
        self.frames = SlidingFrames(bank, self.places, plan.array.whitening, window, hop)
        self._noise = NoiseMemory()
        self._frequencies = plan.centre + self.places * self._spacing
        self._run = max(1, int(widest_bin(plan.array) / self._spacing))
        """The most of the bank's bins that make one of the fit's."""

    def cover(self, coverage: Coverage) -> None:
        """Listen to other channels from the next window on."""
        self.plan.check(coverage)
        if any(high - low < self._spacing for low, high in coverage.channels):
            raise InputError(
                f"with this window, a channel must be {self._spacing:.4g} Hz wide or more"
            )
        self.plan.coverage = coverage

    def window(self, frames: Frames, settings: DecompositionSettings) -> BandWindow:
        plan, flags, bins = self.plan, list(frames.flags), None
        gains = plan.array.whitening.copy()
        gains[frames.masked] = 0
        leakage = self._bank.leakage(frames.power)[self.places]
        power, stretches = frames.power[self.places], list[tuple[int, int]]()
        floor = np.zeros(len(power))
        if frames.good.sum() >= _FEWEST_FRAMES:
            if not self._remove_dc:
                power[self.places == 0] = frames.with_offset
            if settings.level_noise and (dead := self._dead(frames, power, gains)).any():
                gains[dead], flags = 0, [*flags, "dead_channel"]
            if np.count_nonzero(gains) > 1 and plan.coverage.searches:
                floor, stretches = self._search(frames, power, leakage, gains, settings.false_alarm)
            elif np.count_nonzero(gains) > 1:
                stretches = self._given_stretches()
        if len(stretches) > 2 * MAX_SIGNALS:  # About as many again are skirts.
            log.warning(CROWDED_WARNING)
            stretches, flags = stretches[: 2 * MAX_SIGNALS], [*flags, "crowded"]
        if stretches:
            self._noise.advance(frames.start, frames.stop)
            gathered = self._gathered(frames, stretches, leakage, gains)
            bins = decompose(gathered, plan.array, gains, settings, self._noise)
        edges = np.append(self._frequencies, self._frequencies[-1] + self._spacing)
        edges = (edges - self._spacing / 2).tolist()
        return BandWindow(
            edges=[frames.start, frames.stop],
            flags=flags,
            bins=bins,
            channels=[(edges[a], edges[b]) for a, b in stretches if not plan.coverage.is_one_band],
            searched=plan.coverage.searches,
            extent=(edges[0], edges[-1]),
            period=None if plan.real else plan.rate,
            power=power / plan.array.nodes,
            floor=floor / plan.array.nodes,
            sources=None if settings.sources == "auto" else int(settings.sources),
            max_sources=settings.max_sources,
            false_alarm=settings.false_alarm,
            level_noise=settings.level_noise,
        )

    def _whitened(self, frames: Frames, chosen: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(chosen bins, frames, nodes), without the receivers' DC offsets."""
        values = frames.of_bins(chosen, gains)
        for row in np.flatnonzero(self.places[chosen] == 0) if self._remove_dc else ():
            values[row, frames.good] -= values[row, frames.good].mean(axis=0)
        return values

    def _dead(self, frames: Frames, power: np.ndarray, gains: np.ndarray) -> np.ndarray:
        loudest = self._whitened(frames, np.array([power.argmax()]), gains > 0)[0]
        plain = np.sum(abs(loudest) ** 2, axis=0, dtype=float)
        # Signal is even before whitening and noise after it; a dead node is low in both.
        low = [each <= _DEAD_POWER * np.median(each) for each in (plain, plain * gains**2)]
        if not (suspects := low[0] & low[1] & (gains > 0)).any():
            return suspects
        everything = np.sum(
            abs(frames.ring[frames.rows[frames.good][-_LOOKED_AT:]]) ** 2, axis=(0, 1)
        )
        return suspects & (everything <= _DEAD_POWER**0.5 * np.median(everything))

    def _given_stretches(self) -> list[tuple[int, int]]:
        """Each signal's first bin, and the one after its last."""
        if self.plan.coverage.is_one_band:
            return [(0, len(self.places))]
        offsets, last = self.places * self._spacing, len(self.places) - 1
        spans = [np.searchsorted(offsets, each).tolist() for each in self.plan.coverage.channels]
        return [(min(first, last), max(min(first, last) + 1, stop)) for first, stop in spans]

    def _search(
        self,
        frames: Frames,
        power: np.ndarray,
        leakage: np.ndarray,
        gains: np.ndarray,
        chance: float,
    ) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """The noise floor, and the stretches that stand above it."""
        quiet = quiet_bins(power)
        floor = noise_floor(power, quiet, self._whitened(frames, quiet, gains)[..., gains > 0])
        floor += 2 * leakage
        looks = (
            frames.good.sum()
            / self._bank.oversampling
            * min(np.count_nonzero(gains), _INDEPENDENT_NODES)
        )

        def is_offset(first: int, stop: int) -> bool:
            """One that drifts leaves a spike, which taking out the mean does not end."""
            peak = first + int(power[first:stop].argmax())
            if self.places[peak] or not self._remove_dc:
                return False
            values = self._whitened(frames, np.array([peak]), gains)[0, frames.good]
            step = self._bank.oversampling
            slow = np.vdot(values[step:], values[:-step]).real / max(1, len(values) - step)
            noise = floor[peak] * (1 + 3 / math.sqrt(looks))
            return bool(slow > _SLOW_SHARE * (power[first:stop].sum() - (stop - first) * noise))

        found = occupied_stretches(power, floor, looks, chance)
        return floor, [stretch for stretch in found if not is_offset(*stretch)]

    def _gathered(
        self,
        frames: Frames,
        stretches: list[tuple[int, int]],
        leakage: np.ndarray,
        gains: np.ndarray,
    ) -> Gathered:
        chosen = np.concatenate([np.arange(*stretch) for stretch in stretches])
        run = 1 if self.plan.coverage.is_one_band else self._run
        starts, signals = list[int](), list[int]()
        bounds = np.cumsum([0, *(stop - first for first, stop in stretches)]).tolist()
        for signal, (first, stop) in enumerate(pairwise(bounds)):
            count = min(-((first - stop) // run), MAX_BINS)
            starts += [first + (stop - first) * part // count for part in range(count)]
            signals += [signal] * count
        return Gathered(
            frames=self._whitened(frames, chosen, gains),
            good=frames.good,
            frequencies=self._frequencies[chosen],
            leakage=leakage[chosen],
            starts=np.array(starts),
            signals=np.array(signals),
            spacing=self._spacing,
            oversampling=self._bank.oversampling,
            fill=(len(frames.rows) - 1) * self._bank.step / (frames.stop - frames.start),
        )
