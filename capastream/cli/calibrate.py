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
    "directions",
    metavar="AZ,EL",
    multiple=True,
    callback=options.numbers(float, "30,45", 2),
    help="The direction of the one source on the air, in degrees; or of each --select in turn.",
)
@click.option("--noise", is_flag=True, help="Count whatever is on the air as noise.")
@click.option("--calibration", metavar="FILE", help="The gains to measure the noise with.")
@click.option("--output", type=Path, required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--snapshots",
    type=click.IntRange(min=2),
    help=f"How many to take.  [default: {_LIVE_SNAPSHOTS} of a live input, or a file to 512 MB]",
)
@click.option(
    "--covariance", type=click.IntRange(min=2), metavar="SNAPSHOTS", help="The input holds E[x xᴴ]."
)
@options.overwrite
@options.reading
@options.live
@options.security
def calibrate(
    directions: list[tuple[float, float]],
    noise: bool,
    output: Path,
    snapshots: int | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Measure each channel's gain, phase and delay from a source in a known direction.

    Without --source, measure the noise from an input that holds none.
    """
    from capastream.cli import calibrations, inputs
    from capastream.io.files import check_output, save
    from capastream.runtime.paths import check_apart

    if directions:
        refuse("is for measuring the noise, with no --source", "noise", "calibration")
    if not all(abs(azimuth) <= 360 and abs(elevation) <= 90 for azimuth, elevation in directions):
        raise InputError("--source is an azimuth, then an elevation from -90 to 90, in degrees")
    reading = Input.of(given | {"uncalibrated": bool(directions)})
    if reading.select == "auto" and directions:
        raise InputError("with a --source, calibrate takes a --band or channels, and not auto")
    if directions and len(directions) not in (1, len(reading.select)):
        raise InputError("give one --source, or one for each --select, in the same order")
    source, length = inputs.open_input(reading, reading.load_keys(Security.of(given)))
    # The array file may name the calibration that this one is to replace.
    check_apart([output], [path for path in source.read_paths if not _is_calibration(Path(path))])
    check_output(output, overwrite)
    if reading.covariance and length not in (None, 1):
        log.warning("using the first of the %d covariances", length)
    count = snapshots or (_LIVE_SNAPSHOTS if reading.is_live else None)
    if directions:
        calibration = calibrations.of_gains(reading, source, directions, count)
    else:
        calibration = calibrations.of_noise(reading, source, length, count, sure=noise)
    save(output, calibration.encode(), overwrite)


def _is_calibration(path: Path) -> bool:
    if str(path) == "-" or not path.is_file():
        return False
    with path.open("rb") as file:
        return b'"capastream-calibration"' in file.read(256)
