from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.cli.settings import Estimation, Input
from capastream.errors import InputError


@click.command()
@options.reading
@options.correcting
@options.moving
@options.estimation
@options.pilots
@click.option("--plot", type=Path, metavar="PICTURE", help="Also draw the spectrum.")
@options.overwrite
@options.as_json
def estimate(plot: Path | None, overwrite: bool, as_json: bool, **given: Any) -> None:
    """Find the sources in a whole file, as one update.

    Several files are one node each, in order, and - is standard input.
    """
    from capastream.blocks.processing._positions import placed_once
    from capastream.cli import inputs, pipeline
    from capastream.io.files import check_output
    from capastream.monitor.plots import draw_spectrum, save_figure
    from capastream.runtime.paths import check_apart

    if (reading := Input.of(given)).is_endpoint:
        raise InputError("estimate reads a whole file; use `track` for an endpoint")
    estimation, coverage = Estimation.of(given), reading.coverage
    recovery, scanner = pipeline.estimator(estimation, spectrum=plot is not None)
    source, length = inputs.open_input(reading)
    if plot is not None:
        check_apart([plot], source.read_paths)
        check_output(plot, overwrite)
    if reading.covariance and length != 1:
        raise InputError(f"{reading.names[0]} holds {length} covariances; use `track` for a series")
    positions = inputs.positions(reading, length)
    if coverage is None:
        window = pipeline.whole_window(source, length, positions, estimation.pilots is not None)
        updates = scanner.process(recovery.process([window]))
    else:
        updates = pipeline.whole_band(source, coverage, estimation, plot is not None, positions)
    pipeline.printer(as_json).process(map(placed_once, updates))
    if plot is not None:
        save_figure(draw_spectrum(updates[0]), plot, overwrite)
