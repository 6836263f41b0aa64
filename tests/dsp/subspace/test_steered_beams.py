"""Weak and moving sources on steered beams, against a direct eigendecomposition."""

from collections import Counter

import numpy as np
import pytest

import capastream as cs
from capastream.dsp.subspace.matrix_free.covariance_operator import CovarianceOperator
from tests.formula import angles, apart, from_cosines, nearest
from tests.support import SMALL, emitter, message, processors, run_blocks

UNIT = 1e-3 / (SMALL.whitening**2).sum()
"""The power that equals the noise in a beam."""


def movers(snr=1000, speed=1, **more):
    return [
        emitter(*from_cosines(0.3, -0.5), 60 * speed, power=snr * UNIT, **more),
        emitter(140, 60, 0, -25 * speed, power=snr * UNIT),
    ]


def detections(messages, form, window=1000, hop=100):
    blocks = processors(window, hop, form=form)[:3]
    return [update.detections for update in run_blocks(messages, blocks)]


def misses(fast, exact):
    """In the exact form's deviations."""
    assert list(map(len, fast)) == list(map(len, exact))
    return np.array(
        [
            apart(angles(nearest(ours, angles(each))), angles(each)) / each.elevation_std_deg
            for ours, theirs in zip(fast, exact, strict=True)
            for each in theirs
        ]
    )


@pytest.fixture
def rereads(monkeypatch):
    """How often each window was read again, by its end."""
    stops, extend = Counter(), CovarianceOperator.extend

    def counted(window, vectors, predicted=False):
        if len(vectors) and not predicted:
            stops[window.subwindows[-1].stop] += 1
        return extend(window, vectors, predicted)

    monkeypatch.setattr(CovarianceOperator, "extend", counted)
    return stops


@pytest.mark.parametrize(
    ("snr", "hop", "scale"),
    [(1e3, 100, 1), (3e4, 100, 1), (1e7, 100, 1), (1e3, 70, 1e-20), (1e3, 350, 1e20)],
)
def test_movers_are_read_once_and_agree_with_the_exact_form(snr, hop, scale, rereads):
    samples = cs.emulate(cs.Scene(SMALL, movers(snr), seed=1), 6000) * np.float32(scale)
    fast, exact = (detections([message(samples)], f, hop=hop) for f in ("snapshots", "covariance"))
    assert max(rereads) <= 1000 + 2 * hop
    assert np.sqrt(np.mean(misses(fast, exact) ** 2)) < 0.15


@pytest.mark.parametrize("kind", ["faint", "strong", "burst", "beside", "coherent"])
def test_a_newcomer_is_found_within_a_hop_of_the_exact_form(kind, rereads):
    for seed in range(3):
        snr, place = (
            {"faint": 1.5, "strong": 3000, "coherent": 30}.get(kind, 10),
            (-150 + 20 * seed, 35),
        )
        start = 0.2 + 0.003 * seed
        more = {"active": [(start, start + 4e-4 if kind == "burst" else 9)]}
        if kind == "beside":
            place = cs.Scene(SMALL, movers()).truth(0.25)[1] + np.array([0, 8])
        if kind == "coherent":
            more["correlated_with"] = 0
        newcomer = emitter(*place, power=snr * UNIT * (250 if kind == "burst" else 1), **more)
        samples = cs.emulate(cs.Scene(SMALL, [*movers(), newcomer], seed=seed), 3200)
        rereads.clear()
        fast, exact = (
            [len(found) for found in detections([message(samples)], form)]
            for form in ("snapshots", "covariance")
        )
        assert not rereads.keys() & set(range(1300, 2001))
        assert 10 < fast.index(3) <= exact.index(3) + 1


def test_a_source_that_fades_among_movers_is_kept_as_long_as_by_the_exact_form():
    steps = [
        emitter(-150, 35, power=UNIT * 300 / 4**k, active=[(0.15 * k, 0.15 * (k + 1))])
        for k in range(5)
    ]
    samples = cs.emulate(cs.Scene(SMALL, movers() + steps), 7500)
    fast, exact = (detections([message(samples)], form) for form in ("snapshots", "covariance"))
    assert set(map(len, exact)) == {3}
    assert misses(fast, exact).max() < 0.5


def test_gaps_and_a_masked_node_cost_movers_no_more_accuracy_than_in_the_exact_form():
    """Beside a gap a rate is extrapolated, so there the two forms can each err in their own way."""
    errors, differences = {"snapshots": [], "covariance": []}, []
    for seed in range(100, 104):
        scene = cs.Scene(SMALL, movers(), seed=seed)
        samples = cs.emulate(scene, 7000)
        samples[2510:2790] = np.nan
        messages = [
            message(samples[:3650]),
            message(samples[3790:5500], 3790),
            message(samples[5500:], 5500, masked=[7]),
        ]
        runs = {form: detections(messages, form) for form in errors}
        differences.extend(misses(*runs.values()))
        for form, run in runs.items():
            errors[form] += [
                apart(angles(nearest(found, true)), true)
                for hops, found in enumerate(run)
                for true in scene.truth((499.5 + 100 * hops) / scene.rate)
            ]
    fast, exact = (np.mean(np.square(each)) for each in errors.values())
    assert fast < 1.05 * exact
    assert np.median(differences) < 0.03


@pytest.mark.parametrize("fault", [None, np.nan, 1e12])
def test_a_head_start_spares_the_first_window_and_changes_no_result(fault, rereads):
    samples = cs.emulate(cs.Scene(SMALL, movers()), 1500)
    if fault:
        samples[450] = fault
    chunks = [message(samples[first : first + 130], first) for first in range(0, 1500, 130)]

    def updates(messages, head_start):
        accumulator = cs.KernelAccumulator(1000, 100, form="snapshots")
        accumulator._gives_head_start = head_start
        return run_blocks(messages, [accumulator, *processors()[1:3]])

    early, early_reads = updates(chunks, True), rereads.pop(1000, 0)
    plain, plain_reads = updates(chunks, False), rereads.pop(1000)
    assert early_reads <= (plain_reads if fault else plain_reads / 2)
    whole = updates([message(samples)], True)
    assert [u.detections for u in early] == [u.detections for u in whole]
    assert [(u.stop, u.flags) for u in early] == [(u.stop, u.flags) for u in plain]
    assert misses(*([u.detections for u in run] for run in (early, plain))).max() < 0.3
