from pathlib import Path

import click

from capastream.cli import options


@click.command()
@click.argument("log", type=Path)
@click.argument("picture", type=Path)
@options.overwrite
def plot(log: Path, picture: Path, overwrite: bool) -> None:
    """Draw the tracks in a log, or in saved --json output, against time."""
    from capastream.io.update_log import log_files
    from capastream.monitor.history import read_log
    from capastream.monitor.plots import plot_history
    from capastream.runtime.paths import check_apart

    check_apart([picture], [log, *log_files(log)])
    plot_history(read_log(log), picture, overwrite)
