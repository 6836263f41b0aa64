from typing import Any

import click

from capastream.cli import options


@click.command()
@options.reading
@options.correcting
@options.streaming
@click.option("--paced", is_flag=True, help="Replay a recording in real time.")
@click.option("--scheduler", metavar="ADDRESS", help="Estimate a recording on this Dask cluster.")
@options.live
def track(**settings: Any) -> None:
    """Track the sources in a recording or on a live endpoint, with one update each hop.

    Several files are one node each, in order, and - is standard input.
    """
    names = settings["names"]
    live = options.is_endpoint(settings) or settings["follow"]
    if settings["scheduler"] is not None and (live or settings["paced"]):
        raise click.UsageError(
            "--scheduler works in batches, so it needs a recording that is not --paced; "
            "split a live graph with ZmqSink and ZmqSource"
        )
    binds = options.check_outputs(settings)
    try:
        from capastream.cli import inputs, pipeline
        from capastream.io.formats import describe_paths

        settings["keys"] = options.take_keys(settings)
        source, length = inputs.open_input(settings, binds)
        pipeline.stream(source, describe_paths(names), settings, length)
    except KeyboardInterrupt:
        if not live:
            raise
