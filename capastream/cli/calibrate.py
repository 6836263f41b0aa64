from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@click.argument("name", metavar="INPUT")
@click.option(
    "--source",
    "direction",
    metavar="AZ,EL",
    required=True,
    callback=options.numbers(float, "30,45", 2),
    help="The direction of the one source on the air, in degrees.",
)
@click.option("--output", type=Path, required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--snapshots",
    type=click.IntRange(min=2),
    default=20_000,
    help="How many to take from a live input.",
)
@click.option("--covariance", type=int, metavar="SNAPSHOTS", help="The input holds E[x xᴴ].")
@options.overwrite
@options.reading
@options.live
@options.security
def calibrate(
    name: str, direction: tuple[float, float], output: Path, snapshots: int, **settings: Any
) -> None:
    """Measure each channel's gain and phase from a source in a known direction."""
    from capastream.arrays.calibration import Calibration, as_pairs
    from capastream.cli import inputs, pipeline
    from capastream.dsp.calibrate import measure_gains
    from capastream.io.files import create

    if not (abs(direction[0]) <= 360 and abs(direction[1]) <= 90):
        raise InputError("--source is an azimuth, then an elevation from -90 to 90, in degrees")
    settings["keys"] = options.take_keys(settings)
    live = options.is_live(name, settings)
    source, length = inputs.open_input(name, settings | {"uncalibrated": True}, live)
    kernel = (
        pipeline.first_window(source, snapshots) if live else pipeline.whole_window(source, length)
    )
    array = kernel.stream.array
    gains = measure_gains(kernel.window, array, *direction)
    with create(output, settings["overwrite"]) as file:
        file.write(Calibration(wavelength=array.wavelength, gains=as_pairs(gains)).encode())
