import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from msgspec.structs import replace

from capastream.blocks.messages import Stream
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.window_messages import Eigenfunctions, Kernel
from capastream.dsp.common.flags import merged
from capastream.dsp.common.jit import preload
from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.noise.floor import Criterion
from capastream.dsp.subspace.decomposition import Decomposition, DecompositionSettings
from capastream.errors import InputError
from capastream.runtime.block import Block


class EigenRecovery(Block):
    """Splits each window into signal and noise: `Kernel` in, `Eigenfunctions` out.

    Parameters
    ----------
    sources : int or "auto"
        The number of sources.
    max_sources : int
        The most that "auto" reports, up to 64.
    criterion : "edge", "mdl" or "aic"
        How eigenvalues are told from noise. The first is the Tracy-Widom edge.
    level_noise : bool
        Whether to learn noise that is uneven or correlated, and leave dead nodes out.
    false_alarm : float
        The largest probability of a detection in a window with no source.
    steered_beams : bool, optional
        Whether a large array's sources are measured with beams steered at them, which is several
        times faster for weak or moving ones, in place of converged eigenfunctions. By default they
        are if it feeds only a `MusicScanner` with the method "ml".
    """

    accepts = Kernel
    emits = Eigenfunctions
    _follows_one_stream = True
    _skips_unusable_streams = True
    _takes_turns = True
    adjustable = ("sources", "max_sources", "criterion", "false_alarm")

    def __init__(
        self,
        sources: int | Literal["auto"] = "auto",
        *,
        max_sources: int = 16,
        criterion: Criterion = "edge",
        level_noise: bool = True,
        false_alarm: float = FALSE_ALARM,
        steered_beams: bool | None = None,
    ) -> None:
        if steered_beams not in (None, True, False):
            raise InputError(f"steered_beams must be True, False or None, not {steered_beams!r}")
        self._settings = DecompositionSettings(
            sources=sources,
            max_sources=max_sources,
            criterion=criterion,
            level_noise=level_noise,
            false_alarm=false_alarm,
        )
        self._last: Kernel | None = None
        self._steered_beams, self._steers_by_default = steered_beams, False

    def _feeds(self, consumers: Sequence[Block]) -> None:
        self._steers_by_default = all(
            type(block) is MusicScanner and block._method == "ml" for block in consumers
        )

    def _load(self) -> None:
        preload("covariance", "manifold", "noise", "subspace", "scipy.linalg", "scipy.special")

    def configure(self, stream: Stream) -> None:
        self._settings.check(stream.array.nodes)
        steers = self._steers_by_default if self._steered_beams is None else self._steered_beams
        self._recovery = Decomposition(stream.array, self._settings, steers)

    def adjust(self, **settings: Any) -> int:
        changed, last = dataclasses.replace(self._settings, **settings), self._last
        if last is not None:
            changed.check(last.stream.array.nodes)
            self._recovery.settings = changed
        self._settings = changed
        return last.window.stop if last else 0

    def work(self, message: Kernel) -> Iterator[Eigenfunctions]:
        if message.window.partial:
            subspace = self._recovery.begin(message.window)
            yield Eigenfunctions(stream=message.stream, time_ns=message.time_ns, subspace=subspace)
            return
        subspace = self._recovery.update(message.window)
        if self._last is None and self.restarted:
            subspace = replace(subspace, flags=merged(subspace.flags, ["gap"]))
        self._last = message
        yield Eigenfunctions(
            stream=message.stream,
            time_ns=message.time_ns,
            arrived_ns=message.arrived_ns,
            positions=message.positions,
            dead_nodes=subspace.dead,
            clipping_nodes=message.clipping_nodes,
            subspace=subspace,
        )
