"""The blocks that the commands share, and the flowgraphs that read an input once."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import click
import numpy as np

from capastream.arrays.npy_file import load_numbers
from capastream.blocks.messages import Snapshots
from capastream.blocks.processing.accumulator import KernelAccumulator
from capastream.blocks.processing.batch_accumulator import BatchAccumulator
from capastream.blocks.processing.eigen_recovery import EigenRecovery
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.sinks.collector import Collector
from capastream.blocks.sinks.json import JsonSink
from capastream.blocks.sinks.table import TableSink
from capastream.blocks.window_messages import Kernel
from capastream.cli import inputs
from capastream.cli.settings import Estimation
from capastream.dsp.channelizer.coverage import Coverage
from capastream.dsp.common.waveforms import checked_waveforms
from capastream.dsp.covariance.durations import Length
from capastream.dsp.covariance.window import MAX_WINDOW
from capastream.errors import InputError
from capastream.runtime.block import Block, Source
from capastream.runtime.chain import Chain
from capastream.runtime.flowgraph import Flowgraph
from capastream.textfile import naming

_MOST_SAMPLES = 1 << 27


def estimator(given: Estimation, spectrum: bool | float) -> list[Block]:
    """The blocks from windows to detections."""
    recovery = partial(
        EigenRecovery,
        sources=given.sources,
        max_sources=given.max_sources,
        criterion=given.criterion,
        level_noise=given.level_noise,
        false_alarm=given.false_alarm,
        remove_dc=given.remove_dc,
        pilots=_load_pilots(given),
    )
    scanner = partial(
        MusicScanner,
        method=given.method,
        spectrum=spectrum,
        remove_dc=given.remove_dc,
        min_snr_db=given.min_snr,
        near_field=given.near_field,
    )
    if given.scheduler is None:
        return [recovery(), scanner()]
    from capastream.blocks.processing.cluster_estimator import ClusterEstimator

    return [ClusterEstimator(given.scheduler, recovery=recovery.keywords, scanner=scanner.keywords)]


def _load_pilots(given: Estimation) -> np.ndarray | None:
    if given.pilots is None:
        return None
    if given.method != "ml":
        raise InputError(f"--pilots need --method ml, and not {given.method}")
    table = load_numbers(Path(given.pilots))
    with naming(given.pilots):
        return checked_waveforms(table, "pilots")


def band_finder(
    coverage: Coverage,
    given: Estimation,
    window: Length | None,
    hop: Length | None,
    spectrum: bool | float,
) -> list[Block]:
    """The blocks from snapshots to detections, across a band."""
    from capastream.blocks.processing.band_finder import BandFinder

    finder = BandFinder(
        window,
        hop,
        given.sources,
        band=coverage.band,
        select=coverage.select,
        spectrum=spectrum,
        remove_dc=given.remove_dc,
        min_snr_db=given.min_snr,
        near_field=given.near_field,
        max_sources=given.max_sources,
        level_noise=given.level_noise,
        false_alarm=given.false_alarm,
    )
    return finder.blocks[:-1]


def printer(as_json: bool, every: float = 0.0) -> Block:
    return JsonSink() if as_json else TableSink(every=every)


def whole_window(
    source: Source,
    snapshots: int | None,
    positions: Sequence[Block] = (),
    keep_snapshots: bool = False,
) -> Kernel:
    """All that `source` has, as one window."""
    sink, accumulator = Collector(), BatchAccumulator(keep_snapshots)
    graph = Flowgraph().connect(source, *positions, *inputs.front(source, accumulator), sink)
    run(graph, snapshots=snapshots, prints=False)
    if not sink.messages:
        raise click.Abort
    return sink.messages[0]


def whole_band(
    source: Source,
    coverage: Coverage,
    given: Estimation,
    spectrum: bool,
    positions: Sequence[Block],
) -> list[Any]:
    """One update, from all that `source` has."""
    conditioner, *_ = band_finder(coverage, given, None, None, spectrum)
    messages, whole = first_snapshots(source, [*positions, conditioner], _MOST_SAMPLES)
    length = messages[-1].index + messages[-1].items - messages[0].index
    if not whole or length > MAX_WINDOW:
        raise InputError("the input is too long for one window across a band; use `track`")
    if any(after.index < before.index for before, after in pairwise(messages)):
        raise InputError("the input's counter goes back part way; use `track`")
    return Chain(*band_finder(coverage, given, length, length, spectrum)[1:]).process(messages)


def first_snapshots(
    source: Source, blocks: list[Block], most: int, count: int | None = None
) -> tuple[list[Snapshots], bool]:
    """The first `count` through the `blocks`, of at `most` so many samples; and if that is all."""
    sink = _Gatherer(most, count)
    graph = sink.graph = Flowgraph().connect(source, *blocks, sink)
    run(graph, prints=False)
    if graph.interrupted:
        raise click.Abort
    if not sink.messages:
        raise InputError("the input holds no snapshots")
    if any(message.stream != sink.messages[0].stream for message in sink.messages):
        raise InputError("the input changes its frequency, rate or heading part way; use `track`")
    return sink.messages, not sink.full


class _Gatherer(Collector):
    graph: Flowgraph

    def __init__(self, most: int, count: int | None) -> None:
        super().__init__()
        self._most, self._count, self._taken, self.full = most, count, 0, False

    def work(self, message: Any) -> None:
        room = (self._count or self._most // message.samples.shape[1]) - self._taken
        if not self.full:
            self.messages.append(message.between(message.index, message.index + room))
            self._taken += message.items
        if message.items >= room:
            self.full = True
            self.graph.stop()


def first_window(source: Source, snapshots: int) -> Kernel:
    """The first `snapshots` of a live `source`."""
    sink, accumulator = Collector(), KernelAccumulator(snapshots, snapshots)
    graph = Flowgraph().connect(source, *inputs.front(source, accumulator), sink)
    graph.start()
    while not graph.wait(0.05):
        if sink.messages:
            graph.stop()
    if not sink.messages:
        raise click.Abort
    return sink.messages[0]


def run(graph: Flowgraph, *, snapshots: int | None = None, prints: bool = True) -> None:
    """Run `graph`. One with a known number of `snapshots` shows progress, and must finish."""
    graph._warm_up()
    gc.freeze()  # Or a full collection would stall the stream for a tenth of a second.
    gc.set_threshold(1000)  # With loading over, frequent small collections are the gentler.
    # A bar would tangle with results that go to the same terminal.
    if snapshots is None or not sys.stderr.isatty() or (prints and sys.stdout.isatty()):
        graph.run()
    else:
        with _progress(snapshots) as show:
            graph.start()
            while not graph.wait(0.1):
                show(next(iter(graph.stats().values())).items_out)
    if graph.interrupted and snapshots is not None:
        raise click.Abort


@contextmanager
def _progress(total: int) -> Iterator[Any]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("snapshots", total=total)
        yield lambda done: bar.update(task, completed=done)
