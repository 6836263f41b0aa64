import math
from collections.abc import Iterator

from capastream.arrays.array import Aperture
from capastream.blocks.messages import Eigenfunctions, Stream, Update
from capastream.dsp.locate import Locator, Method, check_method
from capastream.runtime.block import Block


class MusicScanner(Block):
    """Finds the directions in each window, and adds the spectrum to every update if asked."""

    accepts = Eigenfunctions
    emits = Update

    def __init__(
        self, method: Method = "ml", *, spectrum: bool = False, remove_dc: bool = True
    ) -> None:
        check_method(method)
        self._method, self._spectrum, self._remove_dc = method, spectrum, remove_dc

    def configure(self, stream: Stream) -> None:
        self._locator = Locator(stream.array, self._method, self._remove_dc)
        if isinstance(stream.array, Aperture):
            stream.array.warn_if_aliased()

    def work(self, message: Eigenfunctions) -> Iterator[Update]:
        subspace = message.subspace

        def over_noise(level: float) -> float:
            return 10 * math.log10(max(level / subspace.noise, 1e-6))

        yield Update(
            stream=message.stream,
            time_ns=message.time_ns,
            start=subspace.edges[0],
            stop=subspace.edges[-1],
            flags=subspace.flags,
            detections=self._locator.detect(subspace),
            eigenvalues_db=[over_noise(value) for value in subspace.values.tolist()],
            threshold_db=over_noise(subspace.threshold) if subspace.noise else None,
            spectrum=self._locator.spectrum(subspace) if self._spectrum else None,
        )
