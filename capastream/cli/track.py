from typing import Any

import click

from capastream.cli import options
from capastream.cli.settings import Estimation, Input, Security, Streaming


@click.command()
@options.reading
@options.correcting
@options.streaming
@click.option("--paced", is_flag=True, help="Replay a recording in real time.")
@click.option("--scheduler", metavar="ADDRESS", help="Estimate a recording on this Dask cluster.")
@options.live
def track(**given: Any) -> None:
    """Track the sources in a recording or on a live endpoint, with one update each hop.

    Several files are one node each, in order, and - is standard input.
    """
    estimation, streaming = Estimation.of(given), Streaming.of(given)
    # With times, and not counts of a channel's snapshots, more channels can join a single one.
    growing = bool(streaming.control) and isinstance(streaming.window, str)
    reading = Input.of(given | {"by_filter_bank": growing})
    if estimation.scheduler is not None and (reading.is_live or reading.paced):
        raise click.UsageError(
            "--scheduler works in batches, so it needs a recording that is not --paced; "
            "split a live graph with ZmqSink and ZmqSource"
        )
    try:
        from capastream.cli import inputs, pipeline
        from capastream.io.formats import describe_paths

        keys = reading.load_keys(Security.of(given), streaming.binds)
        source, length = inputs.open_input(reading, keys)
        title = describe_paths(reading.names)
        pipeline.stream(source, title, streaming, estimation, keys, length, reading.coverage)
    except KeyboardInterrupt:
        if not reading.is_live:
            raise
