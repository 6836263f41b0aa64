"""The flowgraph behind `demo` and `track`."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import click

from capastream.blocks.processing.accumulator import KernelAccumulator
from capastream.blocks.processing.batch_accumulator import BatchAccumulator
from capastream.blocks.processing.cluster_estimator import ClusterEstimator
from capastream.blocks.processing.eigen_recovery import EigenRecovery
from capastream.blocks.processing.scanner import MusicScanner
from capastream.blocks.processing.tracker import Tracker
from capastream.blocks.sinks.collector import Collector
from capastream.blocks.sinks.gnuradio import GnuRadioSink
from capastream.blocks.sinks.json import JsonSink
from capastream.blocks.sinks.sigmf import Recorder
from capastream.blocks.sinks.table import TableSink
from capastream.blocks.sinks.zmq import ZmqSink
from capastream.blocks.window_messages import Kernel
from capastream.cli import inputs
from capastream.cli.settings import Estimation, Streaming
from capastream.monitor.control import ControlServer
from capastream.monitor.dashboard import Dashboard
from capastream.monitor.history import HistoryLog
from capastream.monitor.live_view import LiveView
from capastream.runtime.block import Block, Source
from capastream.runtime.curve import Keys
from capastream.runtime.flowgraph import Flowgraph

_SPECTRUM_SECONDS = 0.25


def estimator(given: Estimation, spectrum: bool | float) -> list[Block]:
    """The blocks from windows to detections."""
    recovery = partial(
        EigenRecovery,
        sources=given.sources,
        max_sources=given.max_sources,
        criterion=given.criterion,
        level_noise=given.level_noise,
        false_alarm=given.false_alarm,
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
    return [ClusterEstimator(given.scheduler, recovery=recovery.keywords, scanner=scanner.keywords)]


def printer(as_json: bool, every: float = 0.0) -> Block:
    return JsonSink() if as_json else TableSink(every=every)


def stream(
    source: Source,
    title: str,
    given: Streaming,
    estimation: Estimation,
    keys: Keys | None,
    length: int | None = None,
    table_every: float = 0.0,
) -> None:
    """Track what `source` gives, with every output that the options ask for."""
    graph, log = Flowgraph(given.transport), None
    if given.log_file:
        log = HistoryLog(given.log_file, max_bytes=int(1e6 * given.log_size))
    tracker = Tracker(coast=given.coast, first_id=log.next_id if log else 1)
    front = inputs.front(source, KernelAccumulator(given.window, given.hop))
    spectrum = _SPECTRUM_SECONDS if given.dashboard else False
    graph.connect(source, *front, *estimator(estimation, spectrum), tracker)

    watched = sys.stdout.isatty() and (length is None or given.paced)
    live = watched and not (given.as_json or given.plain)
    graph.connect(tracker, LiveView(graph) if live else printer(given.as_json, table_every))
    if log:
        graph.connect(tracker, log)
    if given.record:
        graph.connect(source, Recorder(given.record, overwrite=given.overwrite))
    if given.publish and given.publish_format == "gnuradio":
        graph.connect(tracker, GnuRadioSink(given.publish, socket="pub"))
    elif given.publish:
        graph.connect(tracker, ZmqSink(given.publish, socket="pub", keys=keys))
    if given.dashboard:
        scene = getattr(source, "scene", None)
        graph.connect(tracker, Dashboard(graph, given.dashboard, title=title, scene=scene))
    with ControlServer(graph, given.control, keys=keys) if given.control else nullcontext():
        run(graph, snapshots=length)


def whole_window(source: Source, snapshots: int | None) -> Kernel:
    """All that `source` has, as one window."""
    sink = Collector()
    graph = Flowgraph().connect(source, *inputs.front(source, BatchAccumulator()), sink)
    run(graph, snapshots=snapshots, prints=False)
    if not sink.messages:
        raise click.Abort
    return sink.messages[0]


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
