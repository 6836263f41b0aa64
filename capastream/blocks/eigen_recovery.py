from collections.abc import Iterator
from typing import Literal

from capastream.blocks.messages import Eigenfunctions, Kernel, Stream
from capastream.dsp.counting import Criterion
from capastream.dsp.subspace import Recovery, RecoverySettings
from capastream.runtime.block import Block


class EigenRecovery(Block):
    """Recovers each window's leading eigenfunctions, for a given or estimated number of sources."""

    accepts = Kernel
    emits = Eigenfunctions

    def __init__(
        self,
        sources: int | Literal["auto"] = "auto",
        *,
        max_sources: int = 16,
        criterion: Criterion = "edge",
        level_noise: bool = True,
    ) -> None:
        self._settings = RecoverySettings(
            sources=sources, max_sources=max_sources, criterion=criterion, level_noise=level_noise
        )

    def configure(self, stream: Stream) -> None:
        self._recovery = Recovery(stream.array, self._settings)

    def work(self, message: Kernel) -> Iterator[Eigenfunctions]:
        subspace = self._recovery.update(message.window)
        yield Eigenfunctions(stream=message.stream, time_ns=message.time_ns, subspace=subspace)
