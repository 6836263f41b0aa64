from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from capastream.cli import options
from capastream.cli.settings import Estimation, Security, Streaming

if TYPE_CHECKING:
    from capastream.dsp.simulation.scene import Scene


@click.command()
@click.option(
    "--seconds",
    type=click.FloatRange(min=0),
    default=15.0,
    metavar="S",
    help="How long to run; 0 runs until Ctrl-C.",
)
@options.streaming
def demo(seconds: float, **given: Any) -> None:
    """Track emulated moving sources, live."""
    streaming = Streaming.of(given)
    with suppress(KeyboardInterrupt):
        from capastream.blocks.sources.front_end import FrontEnd
        from capastream.cli import pipeline

        keys = Security.of(given).load(binds=streaming.binds, connects=False)
        source = FrontEnd(_scene(seconds or None, given["elevation"]), paced=True)
        click.echo(
            "A 0.6 m × 0.6 m aperture at 3 GHz. Two sources circle it, and a third is on the air "
            "for 6 s in every 12 s.",
            err=True,
        )
        pipeline.stream(source, "demo", streaming, Estimation.of(given), keys, table_every=0.5)


def _scene(duration: float | None, elevation_deg: tuple[float, float] | None) -> "Scene":
    from capastream.arrays.geometries import Aperture
    from capastream.dsp.simulation.scene import Emitter, Scene

    spells = [(start + 4.0, start + 10.0) for start in range(0, 3600, 12)]
    sources = [
        Emitter(azimuth_deg=160, elevation_deg=35, azimuth_rate_deg_s=5),
        Emitter(azimuth_deg=40, elevation_deg=60, azimuth_rate_deg_s=-7, power=0.3),
        Emitter(azimuth_deg=-75, elevation_deg=20, power=0.1, active=spells),
    ]
    return Scene(
        Aperture((0.6, 0.6), 0.1, elevation_deg=elevation_deg),
        sources,
        rate=5000,
        duration=duration,
    )
