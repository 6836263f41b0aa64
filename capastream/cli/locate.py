from pathlib import Path
from typing import Any

import click

from capastream.cli import options, reloading, settings_file
from capastream.cli.checks import refuse
from capastream.cli.settings import Keeping, Security


@click.command(cls=settings_file.Command)
@settings_file.options
@click.argument("names", metavar="INPUT...", nargs=-1, required=True)
@click.option("--every", type=options.FINITE, default=1.0, metavar="SECONDS", help="Between lines.")
@click.option(
    "--heading-error",
    type=options.FINITE,
    default=2.0,
    metavar="DEG",
    help="How far a station's heading may be off, unless its array file says.",
)
@click.option(
    "--memory",
    type=options.FINITE,
    default=10.0,
    metavar="SECONDS",
    help="How long a fixed station's last bearing counts.",
)
@click.option(
    "--coast",
    type=options.FINITE,
    default=30.0,
    metavar="SECONDS",
    help="How long a silent transmitter keeps its fix.",
)
@click.option("--geojson", type=Path, metavar="FILE", help="Also keep a map in this file.")
@click.option("--kml", type=Path, metavar="FILE", help="The same, for Google Earth.")
@options.overwrite
@click.option(
    "--dashboard", metavar="[HOST:]PORT", help="Serve a plan view, /metrics and /healthz."
)
@click.option("--tiles", metavar="URL", help="Map tiles for it, with {z}, {x} and {y}.")
@click.option("--follow", is_flag=True, help="When every stream has ended, wait for more.")
@click.option("--secret-key", metavar="FILE", help="Our .key_secret file, to encrypt links.")
@click.option(
    "--server-key",
    metavar="FILE",
    multiple=True,
    help="The stations' .key file, or each one's in turn.",
)
@options.history
@options.as_json
@reloading.reloads_on_hangup
def locate(
    names: tuple[str, ...],
    every: float,
    heading_error: float,
    memory: float,
    coast: float,
    geojson: Path | None,
    kml: Path | None,
    overwrite: bool,
    dashboard: str | None,
    tiles: str | None,
    follow: bool,
    secret_key: str | None,
    server_key: tuple[str, ...],
    as_json: bool,
    **given: Any,
) -> None:
    """Find where transmitters are, from several stations' bearings or from one that moves.

    Each INPUT is a station's log, its saved --json output, or its --publish endpoint.
    """
    from capastream.blocks.processing.locator import Locator
    from capastream.blocks.sinks.json import JsonSink
    from capastream.blocks.sinks.map import MapSink
    from capastream.blocks.sinks.table import TableSink
    from capastream.blocks.sources.stations import StationSource
    from capastream.cli.station import open_history
    from capastream.monitor.plan_view import PlanView
    from capastream.runtime.flowgraph import Flowgraph

    if not (live := any("://" in name for name in names)):
        refuse("is for endpoints, and not logs", "follow")
    if not dashboard:
        refuse("needs --dashboard", "tiles")
    securities = [
        Security(secret_key=secret_key, allow=(), server_key=key) for key in server_key or [None]
    ]
    keys = list(filter(None, (each.load(binds=False, connects=live) for each in securities)))
    source = StationSource(names, follow=follow, keys=keys[0] if len(keys) == 1 else keys or None)
    history = open_history(Keeping.of(given), [geojson, kml])
    locator = Locator(
        every=every,
        heading_error_deg=heading_error,
        memory=memory,
        coast=coast,
        interim=True,
        first_id=history.next_fix_id if history else 1,
    )
    graph = Flowgraph().connect(source, locator, JsonSink() if as_json else TableSink())
    if geojson:
        graph.connect(locator, MapSink(geojson, "geojson", overwrite=overwrite))
    if kml:
        graph.connect(locator, MapSink(kml, "kml", overwrite=overwrite))
    if dashboard:
        graph.connect(locator, PlanView(graph, dashboard, tiles=tiles, stay=not live))
    if history:
        graph.connect(locator, history)
    if settings_file.is_only_checked(graph, source):
        return
    reloading.attach(graph, history, None)
    graph.run()
    if graph.interrupted and not (live or dashboard):
        raise click.Abort
