import time
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from capastream.arrays.array import Array
from capastream.blocks.messages import Covariance, Stream
from capastream.io.formats import open_covariances
from capastream.runtime.block import Source


class CovarianceSource(Source):
    """Replays a file of covariance matrices, each averaged over `snapshots` new snapshots."""

    emits = Covariance

    def __init__(
        self,
        path: str | PathLike[str],
        array: Array,
        snapshots: int,
        rate: float | None = None,
        *,
        paced: bool = False,
        variable: str | None = None,
    ) -> None:
        self._path, self._variable, self._paced = Path(path), variable, paced
        self._array, self._snapshots, self._rate = array, snapshots, rate
        self.matrices = len(open_covariances(self._path, variable))

    def generate(self) -> Iterator[Covariance]:
        stream, began = Stream.of(self._array, self._rate), time.monotonic()
        for number, matrix in enumerate(open_covariances(self._path, self._variable)):
            index = number * max(0, self._snapshots)
            if self._paced:
                self.sleep_until(began + (index + self._snapshots) / stream.rate)
            yield Covariance(
                stream=stream,
                index=index,
                snapshots=self._snapshots,
                matrix=np.array(matrix, complex),
            )
