from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from capastream.cli import options
from capastream.cli.checks import refuse
from capastream.cli.settings import Estimation, Monitoring, Security, Streaming


@click.command()
@click.option(
    "--scene",
    "name",
    type=click.Choice(["moving", "busy-band", "wideband", "steered-beams"]),
    default="moving",
    help="Sources that move, a radio band with many signals, wideband sources on an aperture, or "
    "eight receivers whose beams follow the sources.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(min=0),
    default=15.0,
    metavar="S",
    help="How long to run; 0 runs until Ctrl-C.",
)
@options.streaming
def demo(name: str, seconds: float, **given: Any) -> None:
    """Track emulated sources, live."""
    streaming, estimation = Streaming.of(given), Estimation.of(given)
    with suppress(KeyboardInterrupt):
        from capastream.blocks.sources.front_end import FrontEnd
        from capastream.cli import demo_scenes, tracking

        shown: demo_scenes.Demo = getattr(demo_scenes, name.replace("-", "_"))()
        if shown.coverage is not None:
            refuse(f"is not for the scene {name}", "criterion", "method")
        keys = Security.of(given).load(binds=streaming.binds, connects=False)
        array = shown.scene.array
        array = array.replace(elevation_deg=given["elevation"] or array.elevation_deg)
        source = FrontEnd(replace(shown.scene, array=array, duration=seconds or None), paced=True)
        if streaming.window is None:
            streaming = replace(streaming, window=shown.window)
        if streaming.transport == "auto":  # It keeps up on one core, and should start at once.
            streaming = replace(streaming, transport="inproc")
        click.echo(shown.description, err=True)
        tracking.stream(
            source,
            "demo",
            streaming,
            estimation,
            Monitoring.of(given),
            keys,
            coverage=shown.coverage,
            table_every=0.5,
            is_steered=array.combiner is not None,
        )
