"""Takes out each node's delay: whole samples and fractions."""

import numpy as np

from capastream.dsp.common.jit import compiled
from capastream.errors import InputError

# With this window, the error is under −55 dB over nine tenths of the band.
_TAPS, _KAISER = 40, 5.6
_MAX_DELAY = 1 << 16


class DelayCorrector:
    """Output k belongs with input k. It comes `lag` snapshots later, once the filter is full."""

    def __init__(self, delays: tuple[float, ...], rate: float | None) -> None:
        if rate is None:
            raise InputError(
                "the calibration has delays, which need the rate; give it with `rate=`"
            )
        shifts = np.multiply(delays, rate)
        shifts -= shifts.min()
        if shifts.max() > _MAX_DELAY:
            raise InputError(f"the calibration's delays differ by over {_MAX_DELAY} snapshots")
        self._wholes = np.floor(shifts).astype(np.int64)
        places = np.arange(_TAPS) - (_TAPS // 2 - 1) - (shifts % 1)[:, None]
        window = np.i0(_KAISER * np.sqrt(np.maximum(1 - (2 * places / _TAPS) ** 2, 0)))
        self._taps = (np.sinc(places) * window / np.i0(_KAISER)).astype(np.float32)
        self._span = _TAPS + int(self._wholes.max())
        self.lag = self._span - _TAPS // 2
        self._held = np.empty((0, len(delays)), np.complex64)
        self._next_index: int | None = None

    def push(self, samples: np.ndarray, index: int) -> tuple[np.ndarray, int]:
        """The snapshots that `samples` complete, and the index of the first."""
        held = np.concatenate([self._held, samples]) if index == self._next_index else samples
        count, self._next_index = max(0, len(held) - self._span + 1), index + len(samples)
        self._held, output = held[count:], np.empty((len(self._wholes), count), np.complex64)
        by_node = np.ascontiguousarray(held.T).view(np.float32)
        _filter(by_node, self._wholes, self._taps, output.view(np.float32))
        return np.ascontiguousarray(output.T), self._next_index - self.lag - count


@compiled("float32:2", "int64:1", "float32:2", "out float32:2", ordered=True)
def _filter(parts: np.ndarray, wholes: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """A row for each node, with I and Q in turn."""
    out[:] = 0
    for node in range(len(out)):
        for first in range(0, out.shape[1], 4096):  # Pieces that stay in the cache.
            total = out[node, first : first + 4096]
            for tap in range(taps.shape[1]):
                values, weight = parts[node, first + 2 * (wholes[node] + tap) :], taps[node, tap]
                for n in range(len(total)):
                    total[n] += weight * values[n]
