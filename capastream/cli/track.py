from typing import Any

import click

from capastream.cli import options


@click.command()
@click.argument("name", metavar="INPUT")
@options.reading
@options.correcting
@options.streaming
@click.option("--paced", is_flag=True, help="Replay a recording in real time.")
@click.option("--scheduler", metavar="ADDRESS", help="Estimate a recording on this Dask cluster.")
@options.live
def track(name: str, **settings: Any) -> None:
    """Track the sources in a recording or on a live endpoint, with one update each hop."""
    live = options.is_live(name, settings)
    if settings["scheduler"] is not None and (live or settings["paced"]):
        raise click.UsageError(
            "--scheduler works in batches, so it needs a recording that is not --paced; "
            "split a live graph with ZmqSink and ZmqSource"
        )
    try:
        from capastream.cli import inputs, pipeline

        settings["keys"] = options.take_keys(settings)
        source, length = inputs.open_input(name, settings, live)
        pipeline.stream(source, name, settings, length)
    except KeyboardInterrupt:
        if not live:
            raise
