from typing import Any

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@click.argument("source", metavar="INPUT")
@options.array_file
@options.rate
@options.streaming
@click.option("--paced", is_flag=True, help="Replay a recording in real time.")
@click.option(
    "--socket", type=click.Choice(["pull", "sub"]), default="pull", help="For an endpoint."
)
@click.option("--bind", is_flag=True, help="Bind the endpoint, for a sender that connects.")
@click.option(
    "--overflow",
    type=click.Choice(["wait", "drop"]),
    help="When live input outruns the graph.  [default: wait for pull, drop for sub]",
)
@click.option("--follow", is_flag=True, help="When a live stream ends, wait for the next.")
def track(source: str, **settings: Any) -> None:
    """Track the sources in a recording or on a live endpoint, with one update each hop."""
    try:
        _track(source, settings)
    except KeyboardInterrupt:
        if "://" not in source:
            raise


def _track(name: str, settings: dict[str, Any]) -> None:
    from capastream.arrays.spec import load_array
    from capastream.blocks.file_source import FileSource
    from capastream.blocks.zmq_source import ZmqSource
    from capastream.cli import pipeline
    from capastream.runtime.sockets import is_endpoint

    array = load_array(settings["array_file"]) if settings["array_file"] else None
    if is_endpoint(name):
        live = {key: settings[key] for key in ("rate", "socket", "bind", "overflow", "follow")}
        pipeline.run(pipeline.build(ZmqSource(name, array=array, **live), settings))
        return
    if array is None:
        raise InputError(f"{name} does not describe its array; give one with --array")
    source = FileSource(name, array, settings["rate"], paced=settings["paced"])
    pipeline.run(pipeline.build(source, settings), snapshots=source.snapshots)
