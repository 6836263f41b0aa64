"""The flowgraph behind `demo` and `track`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from capastream.blocks.accumulator import KernelAccumulator
from capastream.blocks.eigen_recovery import EigenRecovery
from capastream.blocks.json_sink import JsonSink
from capastream.blocks.scanner import MusicScanner
from capastream.blocks.table_sink import TableSink
from capastream.blocks.tracker import Tracker
from capastream.runtime.block import Block, Source
from capastream.runtime.flowgraph import Flowgraph


def estimator(options: dict[str, Any]) -> tuple[EigenRecovery, MusicScanner]:
    recovery = EigenRecovery(
        options["sources"],
        max_sources=options["max_sources"],
        criterion=options["criterion"],
        level_noise=options["level_noise"],
    )
    return recovery, MusicScanner(options["method"])


def printer(options: dict[str, Any], every: float = 0.0) -> Block:
    return JsonSink() if options["as_json"] else TableSink(every=every)


def build(source: Source, options: dict[str, Any], table_every: float = 0.0) -> Flowgraph:
    return Flowgraph(options["transport"]).connect(
        source,
        KernelAccumulator(options["window"], options["hop"]),
        *estimator(options),
        Tracker(coast=options["coast"]),
        printer(options, table_every),
    )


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
