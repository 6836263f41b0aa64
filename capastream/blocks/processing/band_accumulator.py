import dataclasses
import logging
from typing import Any

from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._windowing import Accumulator
from capastream.blocks.window_messages import Eigenfunctions
from capastream.dsp.channelizer.channelizer import Channelizer
from capastream.dsp.channelizer.coverage import BandPlan, Coverage
from capastream.dsp.channelizer.sliding_frames import Frames, SlidingFrames
from capastream.dsp.common.jit import preload
from capastream.dsp.covariance.durations import Length, duration_text, snapshots_in
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.errors import InputError

log = logging.getLogger(__name__)

_HOPS_PER_WINDOW = 4
_OF_CHANNELS = "select", "add_channels", "remove_channels"


class BandAccumulator(Accumulator):
    """`Snapshots` in, and each hop, the `Eigenfunctions` of every signal's bins out.

    It decomposes the bins itself, since their frames are too large to pass on.
    """

    emits = Eigenfunctions
    adjustable = ("sources", "max_sources", "false_alarm", *_OF_CHANNELS)

    def __init__(
        self,
        coverage: Coverage,
        window: Length | None,
        hop: Length | None,
        settings: DecompositionSettings,
        remove_dc: bool = True,
    ) -> None:
        super().__init__(window, hop)
        self._coverage, self._settings, self._remove_dc = coverage, settings, remove_dc
        self._channelizer: Channelizer | None = None
        self._stop = 0

    def _load(self) -> None:
        preload(
            "channelizer", "covariance", "noise", "scipy.fft", "scipy.optimize", "scipy.special"
        )

    def _cutter(self, stream: Stream) -> SlidingFrames:
        rate, before = stream.stated_rate, self._length
        plan = BandPlan(self._coverage, stream.array, rate, stream.real)
        self._length = snapshots_in("window", self._given_window or plan.default_window(), rate)
        hop = snapshots_in("hop", self._given_hop or -(-self._length // _HOPS_PER_WINDOW), rate)
        if self._given_window is None and self._length != before:
            times = (duration_text(count / plan.rate) for count in (self._length, hop))
            log.info("using a window of %s and a hop of %s; `window=` and `hop=` set them", *times)
        self._channelizer = Channelizer(plan, self._length, hop, self._remove_dc)
        self._decomposition = Decomposition(plan.array, self._settings)
        self._output = Stream.of(plan.array, rate)
        return self._channelizer.frames

    def _message(self, window: Frames, latest: Snapshots, time_ns: int) -> Eigenfunctions:
        assert self._channelizer is not None
        bins = self._channelizer.window(window, self._settings.false_alarm)
        self._stop, subspace = window.stop, self._decomposition.update(bins)
        return Eigenfunctions(
            stream=self._output,
            time_ns=time_ns,
            subspace=subspace,
            arrived_ns=latest.arrived_ns,
            dead_nodes=subspace.dead,
        )

    def adjust(self, **settings: Any) -> int:
        """`select` is as at the start, and the others list channels by their offset and width."""
        channels = {name: settings.pop(name) for name in _OF_CHANNELS if name in settings}
        changed = dataclasses.replace(self._settings, **settings)
        coverage = self._changed_coverage(**channels) if channels else self._coverage
        if self._channelizer is not None:
            self._channelizer.cover(coverage)
            self._decomposition.settings = changed
        self._settings, self._coverage = changed, coverage
        return self._stop

    def _changed_coverage(
        self, select: Any = None, add_channels: Any = (), remove_channels: Any = ()
    ) -> Coverage:
        coverage = self._coverage
        if coverage.is_one_band:
            raise InputError("a `band=` has no channels to change; start with `select=`")
        if select is not None:
            coverage = Coverage(coverage.band, select)
        added, removed = Coverage(select=add_channels), Coverage(select=remove_channels)
        if added == removed == Coverage():
            return coverage
        if coverage.searches or added.searches or removed.searches:
            raise InputError('`select="auto"` finds its own channels; give `select=` to fix them')
        if unknown := [each for each in removed.listed if each not in coverage.listed]:
            missing, *known = (f"{at:g},{width:g}" for at, width in [unknown[0], *coverage.listed])
            raise InputError(f"there is no channel {missing}, only {' '.join(known) or 'none'}")
        channels = *coverage.listed, *added.listed
        return Coverage(select=[each for each in channels if each not in removed.listed])
