from typing import Literal

from capastream.blocks.messages import Snapshots, Stream
from capastream.blocks.processing._windowing import Accumulator
from capastream.blocks.window_messages import Kernel
from capastream.dsp.common.jit import preload
from capastream.dsp.common.snapshots import check_narrowband
from capastream.dsp.covariance.durations import Length, snapshots_in
from capastream.dsp.covariance.sliding_window import SlidingWindow
from capastream.dsp.covariance.window import SUBWINDOWS, Form, Window, check_form

WINDOW, HOP = 2000, 200


class KernelAccumulator(Accumulator):
    """Keeps a sliding window: `Snapshots` in, and a `Kernel` out each hop.

    Parameters
    ----------
    window : int or str
        The snapshots in a window, or its time, such as "80ms". Errors shrink with its root.
    hop : int or str, optional
        The same, from one window to the next. By default 200, or a tenth of a timed window.
    form : "auto", "covariance", "kernel" or "snapshots"
        How the window is kept. By default, in whichever way is cheapest to decompose.
    """

    emits = Kernel
    _gives_head_start = False
    """Whether partial windows go out too, which only our own blocks understand."""

    def __init__(
        self,
        window: Length = WINDOW,
        hop: Length | None = None,
        *,
        form: Form | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(window, hop)
        check_form(form)
        self._form = form

    def _load(self) -> None:
        preload("covariance", "manifold", "scipy.special")

    def _cutter(self, stream: Stream) -> SlidingWindow:
        check_narrowband(stream.array, stream.real)
        window, rate = self._given_window or WINDOW, stream.stated_rate
        self._length = snapshots_in("window", window, rate)
        usual = max(1, self._length // SUBWINDOWS) if isinstance(window, str) else HOP
        hop = snapshots_in("hop", self._given_hop or usual, rate)
        return SlidingWindow(stream.array, self._length, hop, self._form, self._gives_head_start)

    def _message(self, window: Window, latest: Snapshots, time_ns: int) -> Kernel:
        return Kernel(
            stream=latest.stream, time_ns=time_ns, window=window, arrived_ns=latest.arrived_ns
        )
