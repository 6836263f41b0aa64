from typing import Literal

from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._corrections import known_stream
from capastream.blocks.processing._windowing import Accumulator, check_lengths
from capastream.blocks.window_messages import PARTIAL_WINDOWS, Kernel
from capastream.dsp.common.jit import preload
from capastream.dsp.common.snapshots import check_narrowband
from capastream.dsp.covariance.durations import Length, snapshots_in
from capastream.dsp.covariance.dwells import last_recipe
from capastream.dsp.covariance.sliding_window import SlidingWindow
from capastream.dsp.covariance.window import SUBWINDOWS, Form, Window
from capastream.settings import Settings, setting

WINDOW, HOP = 2000, 200


class AccumulatorSettings(Settings):
    window: Length | None = setting(
        WINDOW,
        "The snapshots in a window, or its time, such as '80ms'.",
        live=True,
        kw_only=False,
    )
    hop: Length | None = setting(
        None,
        "The snapshots or time between updates. By default 200, or a tenth of a timed window.",
        live=True,
        kw_only=False,
    )
    form: Form | Literal["auto"] = setting(
        "auto", "How the window is kept. By default, in whichever way is cheapest to decompose."
    )
    head_start: bool = setting(
        False,
        "Whether `EigenRecovery` and `MusicScanner` get parts of a large array's first window as "
        "they fill, which brings the first update sooner.",
    )
    keep_snapshots: bool = setting(
        False, "Whether each window has all its snapshots too, which pilots need."
    )

    def validate(self) -> None:
        check_lengths(self.window, self.hop)

    def lengths(self, rate: float | None) -> tuple[int, int]:
        """The window and the hop, in snapshots."""
        length = snapshots_in("window", self.window or WINDOW, rate)
        usual = max(1, length // SUBWINDOWS) if isinstance(self.window, str) else HOP
        return length, snapshots_in("hop", self.hop or usual, rate)


class KernelAccumulator(Accumulator):
    """Keeps a sliding window: `Snapshots` in, and a `Kernel` out each hop."""

    emits = Kernel
    Settings = AccumulatorSettings
    settings: AccumulatorSettings

    def warm_up(self) -> None:
        preload("covariance", "manifold", "scipy.special")

    def check_settings(self, settings: AccumulatorSettings) -> None:
        self._sliding_window(known_stream(self), settings)

    def _cutter(self, stream: Stream) -> SlidingWindow:
        check_narrowband(stream.array, stream.real)
        self._length, _ = self.settings.lengths(stream.stated_rate)
        return self._sliding_window(stream, self.settings)

    def _sliding_window(self, stream: Stream, settings: AccumulatorSettings) -> SlidingWindow:
        length, hop = settings.lengths(stream.stated_rate)
        head_start = settings.head_start and PARTIAL_WINDOWS in self.output_options
        return SlidingWindow(
            stream.array, length, hop, settings.form, head_start, settings.keep_snapshots
        )

    def _message(self, window: Window, latest: Snapshots, time_ns: int) -> Kernel:
        return Kernel(
            stream=latest.stream,
            time_ns=time_ns,
            window=window,
            arrived_ns=latest.arrived_ns,
            pattern=last_recipe(window, latest.stream.array),
        )
