from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@options.reading
@options.correcting
@options.estimation
@click.option("--plot", type=Path, metavar="PICTURE", help="Also draw the spectrum.")
@options.overwrite
@options.as_json
def estimate(**settings: Any) -> None:
    """Find the sources in a whole file, as one update.

    Several files are one node each, in order, and - is standard input.
    """
    from capastream.cli import inputs, pipeline
    from capastream.monitor.plots import plot_spectrum
    from capastream.runtime.paths import check_apart

    if options.is_endpoint(settings):
        raise InputError("estimate reads a whole file; use `track` for an endpoint")
    recovery, scanner = pipeline.estimator(settings, spectrum=bool(settings["plot"]))
    source, length = inputs.open_input(settings)
    check_apart(filter(None, [settings["plot"]]), source._reads)
    if settings["covariance"] and length != 1:
        raise InputError(
            f"{settings['names'][0]} holds {length} covariances; use `track` for a series"
        )
    updates = scanner.process(recovery.process([pipeline.whole_window(source, length)]))
    pipeline.printer(settings).process(updates)
    if settings["plot"]:
        plot_spectrum(updates[0], settings["plot"], settings["overwrite"])
