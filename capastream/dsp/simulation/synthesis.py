"""The emulator's passes over every sample."""

import numpy as np

from capastream.dsp.common.jit import compiled

# No moment below this order can tell these phases from a continuum.
_PHASES = 2048
_PHASORS = np.exp(2j * np.pi * (np.arange(_PHASES) + 0.5) / _PHASES).astype(np.complex64)


def fill_noise(samples: np.ndarray, random: np.random.Generator, sizes: np.ndarray) -> None:
    """Circular Gaussian noise with the rms of `sizes` in each column.

    This is Box and Muller's method, which vectorises where NumPy's own does not.
    """
    bits = random.bit_generator.random_raw(samples.size).reshape(samples.shape)
    uniform = _uniform(bits.ravel())
    _polar(np.log(uniform, out=uniform).reshape(bits.shape), bits, _PHASORS, sizes, samples)


def add_wave(
    samples: np.ndarray, signal: np.ndarray, along: np.ndarray, across: np.ndarray
) -> None:
    """Add signal · (along ⊗ across) to each snapshot. Factors of one row hold for all."""
    _add_wave(samples, signal.astype(np.complex64), along, across)


@compiled("uint64:1")
def _uniform(bits: np.ndarray) -> np.ndarray:
    """Numbers in (0, 1] from the high bits."""
    uniform = np.empty(len(bits), np.float32)
    for i in range(len(bits)):
        high = np.float32(np.int32(bits[i] >> np.uint64(33)))
        uniform[i] = (high + np.float32(0.5)) * np.float32(2**-31)
    return uniform


@compiled("float32:2", "uint64:2", "complex64:1", "float32:1", "out complex64:2")
def _polar(
    logs: np.ndarray, bits: np.ndarray, phasors: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    radii = np.empty(len(sizes), np.float32)
    for t in range(len(out)):
        for n in range(len(sizes)):
            radii[n] = sizes[n] * np.sqrt(-logs[t, n])
        for n in range(len(sizes)):
            phasor = phasors[bits[t, n] % np.uint64(_PHASES)]
            out[t, n] = complex(radii[n] * phasor.real, radii[n] * phasor.imag)


@compiled("out complex64:2", "complex64:1", "complex64:2", "complex64:2")
def _add_wave(
    samples: np.ndarray, signal: np.ndarray, along: np.ndarray, across: np.ndarray
) -> None:
    columns = across.shape[1]
    for t in range(len(samples)):
        first, second = along[min(t, len(along) - 1)], across[min(t, len(across) - 1)]
        for ix in range(len(first)):
            amplitude, row = signal[t] * first[ix], samples[t, ix * columns : (ix + 1) * columns]
            for iy in range(columns):
                row[iy] += amplitude * second[iy]
