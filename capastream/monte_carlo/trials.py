"""A batch of trials at one point: the unit of work that goes to a core or a Dask worker."""

import importlib
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

from capastream.dsp.simulation.emulator import emulate
from capastream.errors import InputError
from capastream.monte_carlo.held_warnings import held_warnings
from capastream.monte_carlo.methods import Method, estimator_for
from capastream.monte_carlo.scoring import Score, score
from capastream.monte_carlo.truth import Truth
from capastream.monte_carlo.variations import Point
from capastream.runtime.blas import one_blas_thread

# So that sweeps with different seeds share no trial.
_SEED_STRIDE = 2**32


@dataclass(frozen=True)
class Batch:
    point: Point
    truth: Truth
    methods: dict[str, Method]
    sources: int | Literal["auto"]
    """What each method is told."""
    seed: int
    trials: range


@dataclass
class Outcome:
    """What one method made of some trials."""

    scores: list[Score] = field(default_factory=list)
    warnings: Counter[str] = field(default_factory=Counter)
    """How many trials gave each."""


def run_batch(batch: Batch) -> dict[str, Outcome]:
    point, array = batch.point, batch.point.scene.array
    estimators = {name: estimator_for(each, point.scene) for name, each in batch.methods.items()}
    outcomes = {name: Outcome() for name in estimators}
    with repeatable_arithmetic(), held_warnings() as warnings:
        for trial in batch.trials:
            scene = replace(point.scene, seed=batch.seed * _SEED_STRIDE + trial)
            samples = emulate(scene, point.snapshots)
            for name, estimate in estimators.items():
                copy = samples.copy()  # A method may work in place.
                try:
                    began = time.perf_counter()
                    found = estimate(copy, array, batch.sources)
                    seconds = time.perf_counter() - began
                    outcomes[name].scores.append(score(found, batch.truth, array.sky, seconds))
                except InputError as error:
                    raise InputError(
                        f"the method {name} failed in trial {trial}{point.where}: {error}"
                    ) from error
                outcomes[name].warnings.update(warnings)
                warnings.clear()
    return outcomes


@contextmanager
def repeatable_arithmetic() -> Iterator[None]:
    """BLAS rounds differently with each number of threads."""
    importlib.import_module("scipy.linalg")  # Its own BLAS must be loaded to be limited.
    with one_blas_thread():
        yield
