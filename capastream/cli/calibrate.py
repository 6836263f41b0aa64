import logging
from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.cli.checks import refuse
from capastream.cli.settings import Input, Security
from capastream.errors import InputError

log = logging.getLogger(__name__)

_LIVE_SNAPSHOTS = 20_000


@click.command()
@click.option(
    "--source",
    "direction",
    metavar="AZ,EL",
    callback=options.numbers(float, "30,45", 2),
    help="The direction of the one source on the air, in degrees.",
)
@click.option("--noise", is_flag=True, help="Count whatever is on the air as noise.")
@click.option("--calibration", metavar="FILE", help="The gains to measure the noise with.")
@click.option("--output", type=Path, required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--snapshots",
    type=click.IntRange(min=2),
    help=f"How many to take.  [default: {_LIVE_SNAPSHOTS} of a live input, or a whole file]",
)
@click.option(
    "--covariance", type=click.IntRange(min=2), metavar="SNAPSHOTS", help="The input holds E[x xᴴ]."
)
@options.overwrite
@options.reading
@options.live
@options.security
def calibrate(
    direction: tuple[float, float] | None,
    noise: bool,
    output: Path,
    snapshots: int | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Measure each channel's gain and phase from a source in a known direction.

    Without --source, measure the noise from an input that holds none.
    """
    from capastream.arrays.calibration import Calibration, as_pairs
    from capastream.cli import inputs, pipeline
    from capastream.dsp.calibration import measure_gains, measure_noise
    from capastream.dsp.manifold.aliasing import warn_if_aliased
    from capastream.io.files import save
    from capastream.runtime.paths import check_apart

    if direction is not None:
        refuse("is for measuring the noise, with no --source", "noise", "calibration")
    if direction is not None and not (abs(direction[0]) <= 360 and abs(direction[1]) <= 90):
        raise InputError("--source is an azimuth, then an elevation from -90 to 90, in degrees")
    reading = Input.of(given | {"uncalibrated": direction is not None})
    source, length = inputs.open_input(reading, reading.load_keys(Security.of(given)))
    # The array file may name the calibration that this one is to replace.
    check_apart([output], [path for path in source._reads if not _is_calibration(path)])
    if reading.covariance and length not in (None, 1):
        log.warning("using the first of the %d covariances", length)
    if snapshots or reading.is_live:
        kernel = pipeline.first_window(source, snapshots or _LIVE_SNAPSHOTS)
    else:
        kernel = pipeline.whole_window(source, length)
    array = kernel.stream.array
    if direction is None:
        measured = measure_noise(kernel.window, kernel.covariance(), array, sure=noise)
        calibration = Calibration(
            wavelength=array.wavelength, gains=inputs.gains_in_use(reading, source), noise=measured
        )
    else:
        gains = measure_gains(kernel.window, array, *direction)
        calibration = Calibration(wavelength=array.wavelength, gains=as_pairs(gains))
    warn_if_aliased(array)
    save(output, calibration.encode(), overwrite)


def _is_calibration(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b'"capastream-calibration"' in file.read(256)
