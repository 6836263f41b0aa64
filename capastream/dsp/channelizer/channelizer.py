"""From a window of frames to its signals, each a group of bins."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import msgspec
import numpy as np

from capastream.dsp.channelizer.coverage import (
    MAX_BINS,
    MAX_SIGNALS,
    BandPlan,
    Coverage,
    Pair,
    widest_bin,
)
from capastream.dsp.channelizer.occupancy import noise_floor, occupied_subbands, quiet_bins
from capastream.dsp.channelizer.sliding_frames import Frames, SlidingFrames
from capastream.dsp.covariance.matvec import node_moments
from capastream.dsp.covariance.window import SUBWINDOWS
from capastream.errors import InputError

log = logging.getLogger(__name__)

CROWDED_WARNING = "the band is crowded, so only its strongest signals are followed"
IMAGE_REJECTION = 100
"""An IQ image has at most this much less power than its signal, on any usable receiver."""
_FEWEST_FRAMES = 3
# A drifting offset has this share of its power in changes that are slower than a frame.
_SLOW_SHARE = 0.9
# Nodes can share their noise, so a search counts on no more than this many being independent.
_INDEPENDENT_NODES = 4


class Band(msgspec.Struct, frozen=True, kw_only=True):
    """Where a window's bins lie. A bin is a run of the filter bank's; frequencies are in Hz."""

    groups: np.ndarray
    """(bins,): the number of each one's signal, rising from 0."""
    frequencies: np.ndarray
    widths: np.ndarray
    leakage: np.ndarray
    """The most power that each can have from other frequencies."""
    moments: np.ndarray | None = None
    """Eigen-recovery adds these: see `BinSolver.frequency_moments`."""
    times: np.ndarray
    """Each sub-window's centre, in windows from the window's."""
    channels: list[Pair]
    """Each signal's lowest and highest frequency. Empty where the whole band is one signal."""
    searched: bool
    """Whether the signals were found, and not given."""
    selected: list[Pair] = []
    """The channels as they were given."""
    spacing: float
    extent: Pair
    centre: float = 0.0
    """The frequency that channels' offsets count from."""
    period: float | None
    """The frequencies of complex samples repeat at their rate."""
    power: np.ndarray
    """Of each of the bank's bins across the `extent`, per whitened node."""
    floor: np.ndarray

    def selected_near(self, low: float, high: float) -> Pair | None:
        return min(self.selected, key=lambda c: abs(c[0] - low) + abs(c[1] - high), default=None)

    """The noise under that, if there was a search."""


@dataclass(frozen=True, kw_only=True)
class BinWindow:
    edges: list[int]
    counts: list[int]
    """The good frames in each sub-window."""
    first_frames: np.ndarray
    flags: list[str]
    masked: list[int]
    band: Band
    frames: Callable[[slice], np.ndarray]
    """(bins, `length`, `nodes`), for some of the bank's bins that are used. A bad frame is all
    zeros. It serves until the next window is cut."""
    length: int
    nodes: int
    starts: np.ndarray
    """Where the run of each of the band's bins begins."""
    offsets: np.ndarray
    """Of each of the bank's bins from the centre of its run."""
    oversampling: int

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.offsets))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Over each run, along the first axis."""
        return values if len(self.starts) == len(values) else np.add.reduceat(values, self.starts)

    def means(self, values: np.ndarray) -> np.ndarray:
        if len(self.starts) == len(values):
            return values
        return np.asarray((self.summed(values).T / self.lengths).T)

    def expanded(self, values: np.ndarray) -> np.ndarray:
        """The reverse: each run's value for all of its bins."""
        return values.repeat(self.lengths, axis=0)


class Channelizer:
    def __init__(self, plan: BandPlan, window: int, hop: int, remove_dc: bool) -> None:
        bank = plan.filter_bank(window)
        self.plan, self._bank, self._remove_dc = plan, bank, remove_dc
        self._places, self._spacing = plan.places(bank), plan.rate / bank.size
        self.frames = SlidingFrames(bank, self._places, plan.array.whitening, window, hop)
        self._frequencies = plan.centre + self._places * self._spacing
        self._run = max(1, int(widest_bin(plan.array) / self._spacing))
        """The most of the bank's bins that make one of the band's."""

    def check(self, coverage: Coverage) -> None:
        self.plan.check(coverage)
        if any(high - low < self._spacing for low, high in coverage.channels):
            raise InputError(
                f"with this window, a channel must be {self._spacing:.4g} Hz wide or more"
            )

    def cover(self, coverage: Coverage) -> None:
        """Listen to other channels from the next window on."""
        self.check(coverage)
        self.plan.coverage = coverage

    def window(self, frames: Frames, false_alarm: float) -> BinWindow:
        plan, flags, spacing = self.plan, list(frames.flags), self._spacing
        leakage = 2 * self._bank.leakage(frames.power)[self._places]
        power, subbands = frames.power[self._places], list[tuple[int, int]]()
        floor = np.zeros(len(power))
        if not self._remove_dc:
            power[self._places == 0] = frames.with_offset
        if frames.good.sum() >= _FEWEST_FRAMES and len(frames.masked) < plan.array.nodes - 1:
            if plan.coverage.searches:
                floor, subbands = self._search(frames, power, leakage, false_alarm)
            else:
                subbands = self._given_subbands()
        if len(subbands) > 2 * MAX_SIGNALS:  # About as many again are skirts.
            log.warning(CROWDED_WARNING)
            subbands, flags = subbands[: 2 * MAX_SIGNALS], [*flags, "crowded"]
        chosen, starts, groups = self._runs(subbands)
        lengths, last = np.diff(starts, append=len(chosen)), self._frequencies[-1] + spacing
        centres = chosen[starts] + (lengths - 1) / 2
        bounds = (np.append(self._frequencies, last) - spacing / 2).tolist()
        first_frames, edges, times = self._subwindows(frames)
        band = Band(
            groups=groups,
            frequencies=self._frequencies[0] + centres * spacing,
            widths=lengths * spacing,
            leakage=np.add.reduceat(leakage[chosen], starts) / lengths,
            times=times,
            channels=[(bounds[a], bounds[b]) for a, b in subbands if not plan.coverage.is_one_band],
            searched=plan.coverage.searches,
            selected=[(plan.centre + a, plan.centre + b) for a, b in plan.coverage.channels],
            spacing=spacing,
            extent=(bounds[0], bounds[-1]),
            centre=plan.centre,
            period=None if plan.real else plan.rate,
            power=power / plan.array.nodes,
            floor=floor / plan.array.nodes,
        )
        return BinWindow(
            edges=edges,
            counts=np.add.reduceat(np.append(frames.good, False), first_frames, dtype=int).tolist(),
            first_frames=first_frames,
            flags=flags,
            masked=frames.masked,
            band=band,
            frames=lambda part: self._without_images(frames, chosen[part], power),
            length=len(frames.rows),
            nodes=plan.array.nodes,
            starts=starts,
            offsets=chosen - centres.repeat(lengths),
            oversampling=self._bank.oversampling,
        )

    def _values(self, frames: Frames, chosen: np.ndarray) -> np.ndarray:
        """(chosen bins, frames, nodes), without the receivers' DC offsets."""
        values = frames.of_bins(chosen)
        for row in np.flatnonzero(self._places[chosen] == 0) if self._remove_dc else ():
            mean = node_moments(values[row])[0] / max(1, np.count_nonzero(frames.good))
            values[row] -= mean.astype(np.complex64)
            values[row, ~frames.good] = 0
        return values

    def _without_images(self, frames: Frames, chosen: np.ndarray, power: np.ndarray) -> np.ndarray:
        """IQ imbalance adds k conj X(−f) to X(f). Where X(−f) is far the stronger, each node's k
        is fitted by least squares and that part is removed; a signal of its own is left."""
        values, mirrors = self._values(frames, chosen), -2 * self._places[0] - chosen
        present = (mirrors >= 0) & (mirrors < len(power))
        stronger = power[mirrors * present] * present > IMAGE_REJECTION * power[chosen]
        if len(rows := np.flatnonzero(stronger)):
            images = self._values(frames, mirrors[rows]).conj().astype(complex)
            energies = np.maximum((abs(images) ** 2).sum(axis=1), 1e-300)
            values[rows] -= (
                images * ((images.conj() * values[rows]).sum(axis=1) / energies)[:, None]
            )
        return values

    def _given_subbands(self) -> list[tuple[int, int]]:
        """Each signal's first bin, and the one after its last."""
        if self.plan.coverage.is_one_band:
            return [(0, len(self._places))]
        offsets, last = self._places * self._spacing, len(self._places) - 1
        spans = [np.searchsorted(offsets, each).tolist() for each in self.plan.coverage.channels]
        return [(min(first, last), max(min(first, last) + 1, stop)) for first, stop in spans]

    def _search(
        self, frames: Frames, power: np.ndarray, leakage: np.ndarray, false_alarm: float
    ) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """The noise floor, and the sub-bands that stand above it."""
        quiet, step = quiet_bins(power), self._bank.oversampling
        gains = self.plan.array.whitening.astype(np.float32)
        live = np.delete(np.arange(len(gains)), frames.masked)
        floor = (
            noise_floor(power, quiet, (self._values(frames, quiet) * gains)[..., live]) + leakage
        )
        looks = frames.good.sum() / step * min(len(live), _INDEPENDENT_NODES)

        def is_offset(first: int, stop: int) -> bool:
            """One that drifts leaves a spike, which taking out the mean does not end."""
            peak = first + int(power[first:stop].argmax())
            if self._places[peak] or not self._remove_dc:
                return False
            values = self._values(frames, np.array([peak]))[0, frames.good] * gains
            slow = np.vdot(values[step:], values[:-step]).real / max(1, len(values) - step)
            noise = floor[peak] * (1 + 3 / math.sqrt(looks))
            return bool(slow > _SLOW_SHARE * (power[first:stop].sum() - (stop - first) * noise))

        found = occupied_subbands(power, floor, looks, false_alarm)
        # An empty band gives one bin of noise, in which a silent element still shows.
        middle = int(quiet[len(quiet) // 4])
        return floor, [each for each in found if not is_offset(*each)] or [(middle, middle + 1)]

    def _runs(self, subbands: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bank's bins in the `subbands`, where each run of them starts, and its group."""
        chosen = np.concatenate([np.empty(0, int), *(np.arange(*each) for each in subbands)])
        run = 1 if self.plan.coverage.is_one_band else self._run
        starts, groups = list[int](), list[int]()
        bounds = np.cumsum([0, *(stop - first for first, stop in subbands)]).tolist()
        for group, (first, stop) in enumerate(pairwise(bounds)):
            count = min(-((first - stop) // run), MAX_BINS)
            starts += [first + (stop - first) * part // count for part in range(count)]
            groups += [group] * count
        return chosen, np.array(starts, int), np.array(groups, int)

    def _subwindows(self, frames: Frames) -> tuple[np.ndarray, list[int], np.ndarray]:
        """Each one's first frame, their edges in snapshots, and their centres in windows."""
        count, length = len(frames.rows), frames.stop - frames.start
        parts = max(1, min(SUBWINDOWS, count // (2 * self._bank.oversampling)))
        bounds = np.arange(parts + 1) * count // parts
        moments = (bounds - count / 2) * self._bank.step / length
        inner = np.rint(frames.start + (moments[1:-1] + 0.5) * length).astype(int).tolist()
        return bounds[:-1], [frames.start, *inner, frames.stop], (moments[:-1] + moments[1:]) / 2
