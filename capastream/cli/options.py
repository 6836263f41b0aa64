"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

Command = Callable[..., Any]


def bundle(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _source_count(_context: click.Context, _parameter: click.Parameter, text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither 'auto' nor a number of sources")
    return text if text == "auto" else int(text)


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")

array_file = click.option(
    "--array", "array_file", metavar="FILE", help="The array file, if the input has no geometry."
)

rate = click.option(
    "--rate",
    type=float,
    metavar="HZ",
    help="Snapshots per second, for inputs that don't say.  [default: 10000]",
)

overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")

estimation = bundle(
    click.option(
        "--sources",
        default="auto",
        metavar="auto|M",
        callback=_source_count,
        help="The number of sources.",
    ),
    click.option("--max-sources", default=16, help="The most sources that auto reports."),
    click.option(
        "--criterion",
        type=click.Choice(["edge", "mdl", "aic"]),
        default="edge",
        help="How eigenvalues are told from noise.",
    ),
    click.option(
        "--method",
        type=click.Choice(["ml", "music", "bartlett", "capon"]),
        default="ml",
        help="MUSIC with a maximum-likelihood polish, or a plain spectrum's peaks.",
    ),
    click.option(
        "--level-noise/--no-level-noise",
        default=True,
        help="Even out node noise and mask dead nodes.",
    ),
)

streaming = bundle(
    click.option("--window", default=2000, metavar="T", help="Snapshots in a window."),
    click.option("--hop", default=200, metavar="H", help="Snapshots between updates."),
    click.option(
        "--coast",
        type=float,
        metavar="SECONDS",
        help="How long a silent source keeps its track.  [default: 1 s, or two windows]",
    ),
    click.option(
        "--transport",
        type=click.Choice(["inproc", "ipc", "tcp"]),
        default="inproc",
        help="Blocks as threads (inproc) or as processes.",
    ),
    estimation,
    as_json,
)
