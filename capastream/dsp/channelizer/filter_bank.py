"""A polyphase filter bank. Oversampled by two, a bin also shows where in it a signal lies."""

from functools import cached_property

import numpy as np
import scipy

from capastream.dsp.common.jit import compiled

# By the filter's length in transforms: the Kaiser window that rejects most from one bin away.
_KAISER = {4: 4.2, 6: 6.6}
_STEPS_PER_BIN = 8
# So many columns of all the taps, and of their samples, stay in the cache from frame to frame.
_TILE = 2048


class FilterBank:
    """Frame k is made of the `span` snapshots from k × `step`. Bins are in the FFT's order."""

    def __init__(self, size: int, taps: int, oversampling: int) -> None:
        self.size, self.step, self.span = size, size // oversampling, size * taps
        self.oversampling = oversampling
        self._prototype, self._taps = _prototype(size, taps), np.empty((0, 0), np.float32)

    def frames(self, samples: np.ndarray, first: int) -> np.ndarray:
        """(frames, bins, nodes): all that `samples` hold, which begin where frame `first` does."""
        count, nodes = (len(samples) - self.span) // self.step + 1, samples.shape[1]
        if self._taps.shape[1] != 2 * nodes * self.step:
            # One step to a row, with a column for each I and Q.
            self._taps = self._prototype.repeat(2 * nodes).reshape(-1, 2 * nodes * self.step)
        folded = np.empty((count, self.size, nodes), np.complex64)
        parts = folded.view(np.float32).reshape(count, self.oversampling, -1)
        _fold(samples.view(np.float32).ravel(), self._taps, first, parts)
        return scipy.fft.fft(folded, axis=1, overwrite_x=True)

    def leakage(self, power: np.ndarray) -> np.ndarray:
        """The most that each bin can get from frequencies over a bin from its centre."""
        return np.maximum(np.fft.irfft(np.fft.rfft(power) * self._rejection, self.size), 0)

    @cached_property
    def _rejection(self) -> np.ndarray:
        response = abs(np.fft.rfft(self._prototype.astype(float), _STEPS_PER_BIN * self.size)) ** 2
        beyond = np.maximum.accumulate(response[::-1])[::-1] / response[0]
        apart = np.minimum(np.arange(self.size), self.size - np.arange(self.size))
        nearest = (np.maximum(apart - 0.5, 1) * _STEPS_PER_BIN).astype(int)
        return np.fft.rfft(beyond[nearest] * (apart > 0))


def _prototype(size: int, taps: int) -> np.ndarray:
    """Its window ends at zero, so rejection keeps growing with distance, as red noise needs."""
    times = (np.arange(size * taps) + 0.5) / size - taps / 2
    if taps == 2:
        lowpass = np.cos(np.pi * times / 2) ** 2
    else:
        window = np.i0(_KAISER[taps] * np.sqrt(1 - (2 * times / taps) ** 2)) - 1

        def over_half_power(width: float) -> float:
            lowpass = np.sinc(width * times) * window
            return float((lowpass @ np.cos(np.pi * times) / lowpass.sum()) ** 2 - 0.5)

        # With neighbours crossing at half power, the bins together weigh all frequencies alike.
        lowpass = np.sinc(scipy.optimize.brentq(over_half_power, 0.5, 2) * times) * window
    # With equal sums in all branches, a constant reaches no bin but its own.
    branches = lowpass.reshape(taps, size)
    lowpass = (branches / branches.sum(axis=0)).ravel()
    return (lowpass / np.linalg.norm(lowpass)).astype(np.float32)


@compiled("float32:1", "float32:2", "int64", "out float32:3")
def _fold(parts: np.ndarray, taps: np.ndarray, first: int, out: np.ndarray) -> None:
    """Each step goes to its place in the transform, so that a bin's phase runs on."""
    frames, steps, length = out.shape
    for start in range(0, length, _TILE):
        stop = min(start + _TILE, length)
        for frame in range(frames):
            for row in range(steps):
                total = out[frame, (first + frame + row) % steps, start:stop]
                for n in range(len(total)):
                    total[n] = 0
                for tap in range(row, len(taps), 2 * steps):  # There is an even number of each.
                    early, late = taps[tap, start:], taps[tap + steps, start:]
                    values = parts[(frame + tap) * length + start :]
                    later = values[steps * length :]
                    for n in range(len(total)):
                        total[n] += early[n] * values[n] + late[n] * later[n]
