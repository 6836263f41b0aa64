"""Plane waves on ideal nodes, and their inner products with their derivatives and the data."""

import math

import numpy as np

from capastream.dsp.common.jit import compiled

# Series in x², highest term first, that are exact to rounding up to π/4.
_COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1)])
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1)])


@compiled("float64:1", "out complex128:1")
def _phasors(phases: np.ndarray, out: np.ndarray) -> None:
    """exp(j·phase), as the fourth power of a series, which vectorises where sin and cos do not."""
    for n in range(len(phases)):
        turns = phases[n] * (0.5 / math.pi)
        quarter = (turns - np.rint(turns)) * (0.5 * math.pi)
        square, re, im = quarter * quarter, 0.0, 0.0
        for k in range(len(_COSINE)):
            re, im = re * square + _COSINE[k], im * square + _SINE[k]
        im *= quarter
        re, im = re * re - im * im, 2 * re * im
        out[n] = complex(re * re - im * im, 2 * re * im)


@compiled("float64:2", "float64:2", "float64:1", "int64", "out complex128:2", brief=True)
def steer(
    points: np.ndarray, phases: np.ndarray, element_gains: np.ndarray, columns: int, out: np.ndarray
) -> None:
    """A product grid with `columns` needs only Kx + Ky exponentials."""
    dimensions, nodes = phases.shape
    angles = np.empty(columns + nodes // columns if columns else nodes)
    factors = np.empty(len(angles), np.complex128)
    for m in range(len(points)):
        wave = out[m]
        if columns:
            for iy in range(columns):
                angles[iy] = points[m, 1] * phases[1, iy]
            for ix in range(nodes // columns):
                angles[columns + ix] = points[m, 0] * phases[0, ix * columns]
            _phasors(angles, factors)
            for ix in range(nodes // columns):
                along, row = factors[columns + ix], wave[ix * columns :]
                for iy in range(columns):
                    row[iy] = along * factors[iy]
        else:
            for n in range(nodes):
                angles[n] = 0
            for axis in range(dimensions):
                for n in range(nodes):
                    angles[n] += points[m, axis] * phases[axis, n]
            _phasors(angles, wave)
        for n in range(nodes):
            wave[n] = complex(wave[n].real * element_gains[n], wave[n].imag * element_gains[n])


@compiled("float64:2", "float64:2", "float64:1", "float64:1")
def _moments(
    left: np.ndarray, right: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[complex, complex, complex]:
    """The inner products of `right` with `left`, and with jx and jy times `left`."""
    re = im = x_re = x_im = y_re = y_im = 0.0
    for n in range(len(x)):
        real = left[0, n] * right[0, n] + left[1, n] * right[1, n]
        imag = left[0, n] * right[1, n] - left[1, n] * right[0, n]
        re, im = re + real, im + imag
        x_re, x_im = x_re + x[n] * real, x_im + x[n] * imag
        y_re, y_im = y_re + y[n] * real, y_im + y[n] * imag
    return complex(re, im), complex(x_im, -x_re), complex(y_im, -y_re)


@compiled("complex128:2", "float64:2", "float64:1", "complex128:3", "out complex128:3")
def plane_wave_gram(
    steering: np.ndarray,
    phases: np.ndarray,
    scales: np.ndarray,
    vectors: np.ndarray,
    gram: np.ndarray,
) -> None:
    """A derivative is its wave times jx, so one pass serves a wave and two derivatives."""
    (sets, size, _), (dimensions, nodes) = gram.shape, phases.shape
    count = len(steering) // sets
    first_vector = count * (1 + dimensions)
    columns = np.empty((size, 2, nodes))
    for s in range(sets):
        for i in range(first_vector, size):
            given = vectors[s, i - first_vector]
            for n in range(nodes):
                columns[i, 0, n], columns[i, 1, n] = given[n].real, given[n].imag
        for m in range(count):
            given, wave, slopes = steering[s * count + m], columns[m], count + m * dimensions
            for n in range(nodes):
                wave[0, n], wave[1, n] = given[n].real, given[n].imag
            for axis in range(dimensions):
                slope, x = columns[slopes + axis], phases[axis]
                for n in range(nodes):
                    lead = scales[s] * x[n]
                    slope[0, n], slope[1, n] = -lead * wave[1, n], lead * wave[0, n]
            for j in range(size):
                if m < j < count or slopes + dimensions <= j < first_vector:
                    continue  # A later source's, which will fill this place in.
                for axis in range(0, dimensions, 2):
                    other = min(axis + 1, dimensions - 1)
                    plain, along, across = _moments(wave, columns[j], phases[axis], phases[other])
                    products = plain, scales[s] * along, scales[s] * across
                    for k, i in enumerate((m, slopes + axis, slopes + other)):
                        gram[s, i, j], gram[s, j, i] = products[k], products[k].conjugate()
