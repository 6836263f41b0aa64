"""Whitened steering vectors, and their inner products with their derivatives and the data."""

import math

import numpy as np

from capastream.arrays.array import Array
from capastream.dsp.common.jit import compiled
from capastream.dsp.manifold.grid import ScanGrid

# Series in x², highest term first, that are exact to rounding up to π/4.
_COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1)])
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1)])


class Manifold:
    """Unit steering vectors a(point) for an array whose nodes have this whitened `response`.

    This is the fast case: ideal nodes, in noise that is independent between them.
    """

    def __init__(self, array: Array, response: np.ndarray, grid: ScanGrid) -> None:
        self.array, self.sky, self.grid = array, array.sky, grid
        self.metric, self.beamwidths = self.sky.metric, self.sky.beamwidths
        """As the sky's, but over all of a source's coordinates, which can include its range."""
        self.nodes = int(np.count_nonzero(response))
        self.element_gains = response / math.sqrt(response @ response)
        self.common_offset = self.element_gains
        """What the same constant at every node looks like."""
        self._columns = array.grid[1] if array.grid and self.sky.dimensions == 2 else 0

    def whitened(self, waves: np.ndarray) -> np.ndarray:
        """(..., N) plain fields as the fit sees them, up to a factor."""
        return waves * self.element_gains

    def beam_power(self, vectors: np.ndarray, taper: np.ndarray | None = None) -> np.ndarray:
        """Σ |aᴴ v|² over the rows v of `vectors`, at each point of the grid.

        A `taper` of phases multiplies the conjugate of each plain steering vector.
        """
        gains = self.element_gains if taper is None else self.element_gains * taper
        return self.grid.power(np.multiply(vectors, gains, dtype=np.complex64, casting="same_kind"))

    def separations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The beamwidths between the directions of two broadcast sets of points."""
        dimensions = self.sky.dimensions
        return self.sky.in_beamwidths(first[..., :dimensions] - second[..., :dimensions])

    def confine(self, points: np.ndarray) -> np.ndarray:
        return self.sky.confine(points)

    def beam_derivatives(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(points, vectors, 1 + D + D²): each aᴴv, its slopes and its second derivatives."""
        phases = self.sky.phases
        # They are moments of conj(a)·v: against 1, −jx and −x xᵀ.
        squares = -(phases[:, None] * phases).reshape(-1, phases.shape[1])
        monomials = np.concatenate([np.ones((1, phases.shape[1])), -1j * phases, squares])
        weighted = (vectors[:, None] * monomials).reshape(-1, phases.shape[1])
        return (self.steering(points).conj() @ weighted.T).reshape(len(points), -1, len(monomials))

    def steering(self, points: np.ndarray) -> np.ndarray:
        """(M, N) for (M, dimensions) points."""
        waves = np.empty((len(points), len(self.element_gains)), complex)
        points = np.ascontiguousarray(points)
        _steer(points, self.sky.phases, self.element_gains, self._columns, waves)
        return waves

    def gram(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """WᴴW for each set of `points`, (sets, M, dimensions), where W = [A, D, `vectors`].

        D holds each source's derivatives along the axes, source by source.
        """
        sets, count, dimensions = points.shape
        size = count * (1 + dimensions) + len(vectors)
        steering = self.steering(points.reshape(-1, dimensions))
        gram = np.empty((sets, size, size), complex)
        _gram(steering, self.sky.phases, np.ascontiguousarray(vectors), gram)
        return gram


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
def _steer(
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


@compiled("complex128:2", "float64:2", "complex128:2", "out complex128:3")
def _gram(steering: np.ndarray, phases: np.ndarray, vectors: np.ndarray, gram: np.ndarray) -> None:
    """A slope is its wave times jx, so one pass over a column serves a wave and two slopes."""
    (sets, size, _), (dimensions, nodes) = gram.shape, phases.shape
    count = len(steering) // sets
    first_vector = count * (1 + dimensions)
    columns = np.empty((size, 2, nodes))
    for i in range(first_vector, size):
        for n in range(nodes):
            value = vectors[i - first_vector, n]
            columns[i, 0, n], columns[i, 1, n] = value.real, value.imag
        for j in range(first_vector, i + 1):
            product = _moments(columns[j], columns[i], phases[0], phases[0])[0]
            for s in range(sets):
                gram[s, j, i], gram[s, i, j] = product, product.conjugate()
    for s in range(sets):
        for m in range(count):
            given, wave, slopes = steering[s * count + m], columns[m], count + m * dimensions
            for n in range(nodes):
                wave[0, n], wave[1, n] = given[n].real, given[n].imag
            for axis in range(dimensions):
                slope, x = columns[slopes + axis], phases[axis]
                for n in range(nodes):
                    slope[0, n], slope[1, n] = -x[n] * wave[1, n], x[n] * wave[0, n]
            for j in range(size):
                if m < j < count or slopes + dimensions <= j < first_vector:
                    continue  # A later source's, which will fill this place in.
                for axis in range(0, dimensions, 2):
                    other = min(axis + 1, dimensions - 1)
                    products = _moments(wave, columns[j], phases[axis], phases[other])
                    for k, i in enumerate((m, slopes + axis, slopes + other)):
                        gram[s, i, j], gram[s, j, i] = products[k], products[k].conjugate()
