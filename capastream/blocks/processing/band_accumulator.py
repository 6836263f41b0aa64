import logging
from collections.abc import Collection
from typing import Any, Literal

from msgspec.structs import replace

from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._corrections import known_stream
from capastream.blocks.processing._windowing import Accumulator, check_lengths
from capastream.blocks.window_messages import Eigenfunctions
from capastream.dsp.channelizer.channelizer import Channelizer
from capastream.dsp.channelizer.coverage import BandPlan, Coverage
from capastream.dsp.channelizer.sliding_frames import Frames, SlidingFrames
from capastream.dsp.common.jit import preload
from capastream.dsp.covariance.durations import Length, duration_text, snapshots_in
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.errors import InputError
from capastream.settings import setting

log = logging.getLogger(__name__)

_HOPS_PER_WINDOW = 4
_NO_CHANNELS = "a `band=` has no channels to change; start with `select=`"


class BandSettings(DecompositionSettings):
    criterion: Literal["edge"] = setting("edge", "For a band, always the Tracy-Widom edge.")
    window: Length | None = setting(
        None, "The snapshots in a window, or its time. By default it suits the rate.", live=True
    )
    hop: Length | None = setting(
        None,
        "The snapshots or time between updates. By default a quarter of the window.",
        live=True,
    )
    remove_dc: bool = setting(True, "Whether to take the receivers' DC offsets out.")
    band: Any = setting(None, "The lowest and highest frequency, in Hz.")
    select: Any = setting((), "'auto', or each channel's offset and width in Hz.", live=True)
    add_channels: Any = setting((), "Channels to add to `select`.", live=True)
    remove_channels: Any = setting((), "Channels to take out of `select`.", live=True)

    @property
    def coverage(self) -> Coverage:
        return Coverage(self.band, self.select)

    def validate(self) -> None:
        check_lengths(self.window, self.hop)
        coverage = _with_channels(self.coverage, self.add_channels, self.remove_channels)
        done = {"add_channels": (), "remove_channels": ()}
        for name, value in (done | {"band": coverage.band, "select": coverage.select}).items():
            object.__setattr__(self, name, value)


def _with_channels(coverage: Coverage, add: Any, remove: Any) -> Coverage:
    added, removed = Coverage(select=add), Coverage(select=remove)
    if added == removed == Coverage():
        return coverage
    if coverage.is_one_band:
        raise InputError(_NO_CHANNELS)
    if coverage.searches or added.searches or removed.searches:
        raise InputError('`select="auto"` finds its own channels; give `select=` to fix them')
    if unknown := [each for each in removed.listed if each not in coverage.listed]:
        missing, *known = (f"{at:g},{width:g}" for at, width in [unknown[0], *coverage.listed])
        raise InputError(f"there is no channel {missing}, only {' '.join(known) or 'none'}")
    channels = *coverage.listed, *added.listed
    return Coverage(select=[each for each in channels if each not in removed.listed])


class BandAccumulator(Accumulator):
    """`Snapshots` in, and each hop, the `Eigenfunctions` of every signal's bins out.

    It decomposes the bins itself, since their frames are too large to pass on.
    """

    emits = Eigenfunctions
    adjustable = (
        "sources",
        "max_sources",
        "false_alarm",
        "select",
        "add_channels",
        "remove_channels",
    )
    Settings = BandSettings
    settings: BandSettings

    _channelizer: Channelizer | None = None

    def warm_up(self) -> None:
        preload(
            "channelizer", "covariance", "noise", "scipy.fft", "scipy.optimize", "scipy.special"
        )

    def check_settings(self, settings: BandSettings) -> None:
        present = self.settings
        if present.coverage.is_one_band and settings.coverage != present.coverage:
            raise InputError(_NO_CHANNELS)
        if (settings.window, settings.hop) != (present.window, present.hop):
            _channelizer_for(known_stream(self), settings)
        elif self._channelizer is not None:
            self._channelizer.check(settings.coverage)

    def apply_settings(self, names: Collection[str]) -> None:
        before = self._channelizer
        super().apply_settings(names)
        if before is not None and before is self._channelizer:
            before.cover(self.settings.coverage)
            self._decomposition.settings = self.settings

    def _cutter(self, stream: Stream) -> SlidingFrames:
        before = self._length
        self._channelizer, self._length, hop = _channelizer_for(stream, self.settings)
        plan = self._channelizer.plan
        if self.settings.window is None and self._length != before:
            times = (duration_text(count / plan.rate) for count in (self._length, hop))
            log.info("using a window of %s and a hop of %s; `window=` and `hop=` set them", *times)
        self._decomposition = Decomposition(plan.array, self.settings)
        band_hz = plan.centre + plan.low, plan.centre + plan.high
        self._output = replace(Stream.of(plan.array, stream.stated_rate), band_hz=band_hz)
        return self._channelizer.frames

    def _message(self, window: Frames, latest: Snapshots, time_ns: int) -> Eigenfunctions:
        assert self._channelizer is not None
        bins = self._channelizer.window(window, self.settings.false_alarm)
        subspace = self._decomposition.update(bins)
        return Eigenfunctions(
            stream=self._output,
            time_ns=time_ns,
            subspace=subspace,
            arrived_ns=latest.arrived_ns,
            dead_nodes=subspace.dead,
        )


def _channelizer_for(stream: Stream, settings: BandSettings) -> tuple[Channelizer, int, int]:
    """With its window and hop, in snapshots."""
    rate = stream.stated_rate
    plan = BandPlan(settings.coverage, stream.array, rate, stream.real)
    length = snapshots_in("window", settings.window or plan.default_window(), rate)
    hop = snapshots_in("hop", settings.hop or -(-length // _HOPS_PER_WINDOW), rate)
    return Channelizer(plan, length, hop, settings.remove_dc), length, hop
