"""Each fast calculation against the plain one that it stands for."""

import numpy as np
import pytest

import capastream as cs
from capastream.dsp.covariance.matvec import covariance_product, filtered
from capastream.dsp.covariance.window_storage import outer_sum
from capastream.dsp.manifold.grid import ScanGrid
from capastream.dsp.manifold.manifold import Manifold, Scans
from capastream.dsp.subspace.matrix_free.covariance_operator import orthonormal
from tests.support import SMALL

PLACES = np.random.default_rng(0).uniform(-0.3, 0.3, (150, 3))
ARRAYS = {
    "grid": SMALL,
    "line": cs.DiscreteArray(cs.linear(7, 0.05), 0.1),
    "scattered": cs.DiscreteArray(PLACES[:, :2], 0.1),
    "solid": cs.DiscreteArray(PLACES[:40], 0.1),
    "vast": cs.DiscreteArray(50 * PLACES[:5, :2], 0.1),
}


def draws(*shape):
    return np.random.default_rng(1).standard_normal((*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_the_gram_matrix_is_that_of_the_waves_their_slopes_and_the_vectors(array):
    manifold, phases = Manifold(Scans(array), array.whitening), array.sky.phases
    points, vectors = draws(4, 3, len(phases)).real / 2, draws(4, 2, array.nodes)
    waves = manifold.response * np.exp(1j * points @ phases)
    slopes = (1j * waves[:, :, None] * phases).reshape(4, -1, array.nodes)
    rows = np.concatenate([waves, slopes, vectors], axis=1)
    plain = rows.conj() @ rows.swapaxes(1, 2)
    plain[:, -2:, -2:] = 0
    gram = manifold.gram(points, np.zeros(4, int), vectors)
    np.testing.assert_allclose(manifold.steering(points[0]), waves[0], atol=1e-12)
    np.testing.assert_allclose(gram, plain, atol=1e-12 * abs(plain).max())


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("scale", [1, 1.7])
@pytest.mark.parametrize("name", ["grid", "scattered"])
def test_a_scan_is_the_plain_sum(name, scale, count):
    array = ARRAYS[name]
    grid, vectors = ScanGrid(array).retuned(scale), draws(count, array.nodes)
    waves = np.exp(1j * scale * grid.points @ array.sky.phases)
    visible = np.linalg.norm(grid.points, axis=-1) <= 1
    plain = (abs(waves.conj() @ vectors.T) ** 2).sum(axis=-1)[visible]
    np.testing.assert_allclose(grid.power(vectors)[visible], plain, atol=1e-4 * plain.max())


@pytest.mark.parametrize("level", [1e-30, 1, 1e28])
@pytest.mark.parametrize(("precision", "error"), [(np.complex64, 1e-5), (complex, 1e-12)])
@pytest.mark.parametrize("count", [3, 12])
def test_a_product_with_the_snapshots_is_that_with_their_covariance(level, precision, error, count):
    snapshots, vectors = (level * draws(3000, 100)).astype(np.complex64), draws(count, 100)
    gain, exact = np.linspace(0, 2, 100), snapshots.astype(complex)
    total = exact.T @ exact.conj()
    plain = vectors @ (total * np.outer(gain, gain)).T
    product = covariance_product(snapshots, gain, vectors, 1000 * level, precision)
    np.testing.assert_allclose(product, plain, atol=error * abs(plain).max())
    np.testing.assert_allclose(outer_sum(snapshots), total, atol=1e-12 * abs(total).max())


@pytest.mark.parametrize("length", range(9))
@pytest.mark.parametrize("count", [0, 2, 12])
def test_any_number_of_snapshots_is_filtered_once_each(length, count):
    snapshots, filters = draws(length, 70).astype(np.complex64), draws(20, 70)[::-1][:count]
    waveforms, sums = filtered(snapshots, filters, 4.0)
    plain = filters @ snapshots.T
    np.testing.assert_allclose(waveforms, plain, atol=1e-10)
    np.testing.assert_allclose(sums, plain.conj() @ snapshots / 4, atol=1e-10)


@pytest.mark.parametrize("novelty", [1, 0.02, 1e-6])
def test_rows_that_are_nearly_alike_come_out_orthonormal(novelty):
    rows = draws(12, 60)
    rows[1:] = rows[0] + novelty * rows[1:]
    basis = orthonormal(np.vstack([rows, rows[3]]), 0)
    np.testing.assert_allclose(basis @ basis.conj().T, np.eye(12), atol=1e-10)
    np.testing.assert_allclose(rows @ basis.conj().T @ basis, rows, atol=1e-9)
