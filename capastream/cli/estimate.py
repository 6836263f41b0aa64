from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.errors import InputError


@click.command()
@click.argument("path", metavar="INPUT", type=Path)
@options.array_file
@options.rate
@click.option(
    "--covariance",
    type=int,
    metavar="SNAPSHOTS",
    help="The file holds E[x xᴴ], averaged over this many snapshots.",
)
@options.estimation
@options.as_json
def estimate(path: Path, array_file: str | None, covariance: int | None, **settings: Any) -> None:
    """Find the sources in a whole file, as one update."""
    from capastream.arrays.array import Aperture
    from capastream.arrays.spec import load_array
    from capastream.arrays.textfile import naming
    from capastream.blocks.messages import Kernel, Stream
    from capastream.cli import pipeline
    from capastream.dsp.estimate import covariance_window, whole_window
    from capastream.io.npy import map_npy, open_npy

    if array_file is None:
        raise InputError(f"{path} does not describe its array; give one with --array")
    array = load_array(array_file)
    recovery, scanner = pipeline.estimator(settings)
    if covariance is None:
        window = whole_window(open_npy(path, array), array)
    else:
        with naming(path):
            window = covariance_window(map_npy(path), covariance, array)
    stream = Stream.of(array, settings["rate"])
    kernel = Kernel(stream=stream, time_ns=stream.span_ns(window.stop), window=window)
    updates = scanner.process(recovery.process([kernel]))
    if isinstance(array, Aperture):
        array.warn_if_aliased()
    pipeline.printer(settings).process(updates)
