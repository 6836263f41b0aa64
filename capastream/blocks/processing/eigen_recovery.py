from collections.abc import Collection, Iterator
from typing import Any

from msgspec.structs import replace
from numpy.typing import ArrayLike

from capastream.blocks.messages import Stream
from capastream.blocks.window_messages import PARTIAL_WINDOWS, STEERED_BEAMS, Eigenfunctions, Kernel
from capastream.dsp.common.flags import merged
from capastream.dsp.common.jit import preload
from capastream.dsp.common.waveforms import checked_waveforms
from capastream.dsp.pilots.recovery import recovery_for
from capastream.dsp.subspace.decomposition import DecompositionSettings
from capastream.runtime.block import Block
from capastream.settings import setting


class RecoverySettings(DecompositionSettings):
    steered_beams: bool | None = setting(
        None,
        "Whether a large array's sources are measured with beams steered at them, which is several "
        "times faster for weak or moving ones, in place of converged eigenfunctions. By default "
        "they are while it feeds only a `MusicScanner` with the method 'ml'.",
    )
    remove_dc: bool = setting(True, "Whether to take out the DC offsets of a combiner's chains.")


class EigenRecovery(Block):
    """Splits each window into signal and noise: `Kernel` in, `Eigenfunctions` out.

    Parameters
    ----------
    pilots : array, (length, sources), optional
        Known waveforms, which repeat. Only their sources are then found. The accumulator must
        `keep_snapshots`.
    """

    accepts = Kernel
    emits = Eigenfunctions
    stateful = True
    skips_unusable_streams = True
    execution = "cooperative"
    adjustable = ("sources", "max_sources", "criterion", "false_alarm")
    Settings = RecoverySettings
    settings: RecoverySettings

    _has_output = False
    _pilots = None

    def __init__(self, *values: Any, pilots: ArrayLike | None = None, **settings: Any) -> None:
        super().__init__(*values, **settings)
        self._pilots = None if pilots is None else checked_waveforms(pilots, "pilots")

    @property
    def input_options(self) -> Collection[str]:
        return self.output_options & {PARTIAL_WINDOWS}

    def warm_up(self) -> None:
        preload("covariance", "manifold", "noise", "subspace", "scipy.linalg", "scipy.special")

    def configure(self, stream: Stream) -> None:
        if stream != self.configured_stream:
            settings = self.settings
            recovery = recovery_for(stream.array, self._pilots, settings, settings.remove_dc)
            recovery.check(settings)
            self._recovery = recovery

    def check_settings(self, settings: RecoverySettings) -> None:
        if self.configured_stream is not None:
            self._recovery.check(settings)

    def work(self, message: Kernel) -> Iterator[Eigenfunctions]:
        self._recovery.settings, steers = self.settings, self.settings.steered_beams
        self._recovery.steer(STEERED_BEAMS in self.output_options if steers is None else steers)
        if message.window.partial:
            subspace = self._recovery.begin(message.window)
            yield Eigenfunctions(stream=message.stream, time_ns=message.time_ns, subspace=subspace)
            return
        subspace = self._recovery.update(message.window)
        if not self._has_output and self.restarted:
            subspace = replace(subspace, flags=merged(subspace.flags, ["gap"]))
        self._has_output = True
        yield Eigenfunctions(
            stream=message.stream,
            time_ns=message.time_ns,
            arrived_ns=message.arrived_ns,
            positions=message.positions,
            dead_nodes=subspace.dead,
            clipping_nodes=message.clipping_nodes,
            pattern=message.pattern,
            tags=message.tags,
            subspace=subspace,
        )
