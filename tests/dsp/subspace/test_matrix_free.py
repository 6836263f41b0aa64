"""The matrix-free form at its default settings, against a direct eigendecomposition."""

import numpy as np
import pytest

import capastream as cs
from capastream.dsp.subspace.matrix_free.beam_scan import suits_beam_scan
from tests.formula import angles, apart, from_cosines, nearest
from tests.support import PAPER, SMALL, emitter, message, processors, run_blocks

SCATTERED = cs.DiscreteArray(np.random.default_rng(0).uniform(-0.25, 0.25, (120, 2)), 0.1)
WIDE = cs.DiscreteArray(3 * SCATTERED.positions, 0.1)
WINDOW, HOP = 1000, 100


class OwnScanner(cs.MusicScanner):
    """A user's class, which gets true eigenfunctions."""


def both_forms(samples, array, sources="auto", window=WINDOW, hop=HOP, steered=True):
    """The fast form's detections in each window, and the exact form's."""
    for form in ("snapshots", "covariance" if array.nodes < window else "kernel"):
        accumulator = cs.KernelAccumulator(window, hop, form=form)
        scanner = cs.MusicScanner() if steered else OwnScanner()
        blocks = accumulator, cs.EigenRecovery(sources), scanner
        yield [update.detections for update in run_blocks([message(samples, array=array)], blocks)]


def newcomer_scene(array, kind, seed, window=WINDOW):
    """A strong source, and one that appears between the faintest that counts and 40 times that."""
    random, unit = np.random.default_rng(seed), 1e-3 / (array.whitening**2).sum()
    power = unit * np.sqrt(array.nodes / window) * np.geomspace(2, 40, 4)[seed % 4]
    start = random.uniform(1.2, 1.3) * window / 10_000
    place, active = (random.uniform(0, 180), random.uniform(20, 80)), [(start, 9)]
    if kind == "burst":
        power, active = power * window / 4, [(start, start + 4e-4)]
    if kind == "beside":
        offset = 0.4 * array.sky.beamwidths[0] * np.exp(1j * random.uniform(0, 7))
        place, power = from_cosines(0.3 + offset.real, -0.5 + offset.imag), 3 * power
    strong = emitter(*from_cosines(0.3, -0.5), 20 * (kind == "moving"), power=1000 * unit)
    return cs.Scene(array, [strong, emitter(*place, power=power, active=active)], seed=seed)


def first_pair(detections):
    return next(hop for hop, found in enumerate(detections) if len(found) == 2)


@pytest.mark.parametrize("kind", ["steady", "burst", "beside", "moving"])
@pytest.mark.parametrize("array", [SMALL, SCATTERED], ids=["grid", "scattered"])
def test_a_new_source_is_found_within_a_hop_of_the_exact_form(array, kind):
    for seed, steered in [(0, True), (1, True), (2, True), (3, True), (1, False)]:
        samples = cs.emulate(newcomer_scene(array, kind, seed), 2300)
        fast, exact = both_forms(samples, array, steered=steered)
        assert 1 < first_pair(fast) <= first_pair(exact) + 1


@pytest.mark.parametrize("kind", ["steady", "burst", "beside", "moving"])
def test_with_no_beams_it_is_found_within_a_hop_of_the_exact_eigenvalue(kind, monkeypatch):
    monkeypatch.setattr(
        "capastream.dsp.subspace.decomposition.has_narrow_beams", lambda array: False
    )
    # The faintest is lost in the sub-windows that a moving source needs, in either form.
    for seed in range(kind == "moving", 4):
        fast, exact = both_forms(cs.emulate(newcomer_scene(WIDE, kind, seed), 2300), WIDE)
        assert 1 < first_pair(fast) <= first_pair(exact) + 1


@pytest.mark.parametrize("kind", ["steady", "burst"])
def test_the_sketch_of_a_large_aperture_hides_no_source(kind):
    for seed in range(4):
        samples = cs.emulate(newcomer_scene(PAPER, kind, seed, 200), 460)
        fast, exact = both_forms(samples, PAPER, window=200, hop=20)
        assert 1 < first_pair(fast) <= first_pair(exact) + 1


def test_a_given_count_takes_up_a_weak_newcomer_beside_a_mover():
    scene = newcomer_scene(SMALL, "moving", 1)
    fast, exact = (
        [
            apart(angles(nearest(found, scene.truth(0.2)[1])), scene.truth(0.2)[1]) < 2
            for found in detections
        ]
        for detections in both_forms(cs.emulate(scene, 2500), SMALL, 2)
    )
    assert exact[-1] and all(fast[exact.index(True) + 1 :])


@pytest.mark.parametrize("steered", [True, False])
def test_a_slow_source_is_not_pulled_back_to_the_basis(steered):
    samples = cs.emulate(cs.Scene(SMALL, [emitter(30, 50, 3)], noise_power=1e-4), 12_000)
    for (fast,), (exact,) in zip(*both_forms(samples, SMALL, steered=steered), strict=True):
        assert apart(angles(fast), angles(exact)) < 0.03 * exact.elevation_std_deg


@pytest.mark.parametrize("transport", ["inproc", "ipc"])
def test_any_block_but_our_scanner_gets_a_weak_sources_true_eigenfunction(transport):
    power = 3e-3 / (SMALL.whitening**2).sum()
    scene = cs.Scene(SMALL, [emitter(30, 50, 10, power=power)], duration=0.3)
    recovery, ours, theirs = cs.EigenRecovery(), cs.Collector(), cs.Collector()
    graph = cs.Flowgraph(transport)
    graph.connect(cs.FrontEnd(scene), cs.KernelAccumulator(WINDOW, HOP, form="snapshots"), recovery)
    graph.connect(recovery, cs.MusicScanner(), ours).connect(recovery, theirs).run()
    rows = cs.emulate(scene)[-WINDOW:] * SMALL.whitening
    values, vectors = np.linalg.eigh(rows.T @ rows.conj() / WINDOW)
    last = theirs.messages[-1]
    assert last.eigenvalues == pytest.approx(values[-1:], rel=1e-3)
    assert abs(np.vdot(last.vectors[0], vectors[:, -1])) ** 2 > 0.9995


def test_only_a_filled_or_a_small_array_is_scanned():
    sparse = cs.DiscreteArray(cs.rectangular((12, 12), 20), 1)
    assert all(map(suits_beam_scan, [PAPER, SMALL, SCATTERED]))
    assert not any(map(suits_beam_scan, [sparse, WIDE]))


def test_a_count_above_the_nodes_left_unmasked_gives_an_empty_update():
    samples = cs.emulate(cs.Scene(SMALL, [emitter(30, 50)]), 1500)
    masked = message(samples, masked=list(range(2, SMALL.nodes)))
    updates = run_blocks([masked], processors(WINDOW, HOP, sources=4, form="snapshots"))
    assert [(update.flags, update.detections) for update in updates] == [(["dead_channel"], [])] * 6


def test_noise_alone_stays_empty_in_a_stream():
    samples = cs.emulate(cs.Scene(SMALL, seed=3), 60_000)
    fast = next(both_forms(samples, SMALL))
    assert sum(map(bool, fast)) <= len(fast) / 100
