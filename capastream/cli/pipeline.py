"""The flowgraph behind `demo` and `track`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from capastream.blocks.accumulator import KernelAccumulator
from capastream.blocks.collector import Collector
from capastream.blocks.eigen_recovery import EigenRecovery
from capastream.blocks.gnuradio_sink import GnuRadioSink
from capastream.blocks.json_sink import JsonSink
from capastream.blocks.messages import Kernel
from capastream.blocks.recorder import Recorder
from capastream.blocks.scanner import MusicScanner
from capastream.blocks.table_sink import TableSink
from capastream.blocks.tracker import Tracker
from capastream.blocks.whole_accumulator import WholeAccumulator
from capastream.blocks.zmq_sink import ZmqSink
from capastream.cli import inputs
from capastream.runtime.block import Block, Source
from capastream.runtime.flowgraph import Flowgraph


def estimator(options: dict[str, Any]) -> tuple[EigenRecovery, MusicScanner]:
    recovery = EigenRecovery(
        options["sources"],
        max_sources=options["max_sources"],
        criterion=options["criterion"],
        level_noise=options["level_noise"],
    )
    return recovery, MusicScanner(options["method"], remove_dc=options["remove_dc"])


def printer(options: dict[str, Any], every: float = 0.0) -> Block:
    return JsonSink() if options["as_json"] else TableSink(every=every)


def build(source: Source, options: dict[str, Any], table_every: float = 0.0) -> Flowgraph:
    graph, tracker = Flowgraph(options["transport"]), Tracker(coast=options["coast"])
    accumulator = KernelAccumulator(options["window"], options["hop"])
    graph.connect(source, *inputs.front(source, accumulator), *estimator(options), tracker)
    graph.connect(tracker, printer(options, table_every))
    if options["record"]:
        graph.connect(source, Recorder(options["record"], overwrite=options["overwrite"]))
    if options["publish"]:
        sink = GnuRadioSink if options["publish_format"] == "gnuradio" else ZmqSink
        graph.connect(tracker, sink(options["publish"], socket="pub"))
    return graph


def whole_window(source: Source, snapshots: int | None) -> Kernel:
    """All that `source` has, as one window."""
    sink = Collector()
    graph = Flowgraph().connect(source, *inputs.front(source, WholeAccumulator()), sink)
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
