import re
from pathlib import Path
from typing import Any

import click

from capastream.cli import options
from capastream.cli.settings import Security
from capastream.errors import InputError


@click.command()
@click.argument("endpoint")
@click.option("--sources", metavar="auto|M", callback=options.source_count)
@click.option("--max-sources", type=int)
@click.option("--criterion", type=click.Choice(["edge", "mdl", "aic"]))
@click.option("--min-snr", "min_snr_db", type=options.FINITE, metavar="DB")
@click.option("--coast", type=options.FINITE, metavar="SECONDS")
@click.option("--confirm", type=options.FINITE, metavar="SECONDS")
@click.option(
    "--select",
    metavar="OFFSET,WIDTH|auto",
    multiple=True,
    callback=options.channels,
    help="Follow these channels, in place of the present ones.",
)
@click.option(
    "--add-channel",
    "add_channels",
    metavar="OFFSET,WIDTH",
    multiple=True,
    callback=options.channel_list,
)
@click.option(
    "--remove-channel",
    "remove_channels",
    metavar="OFFSET,WIDTH",
    multiple=True,
    callback=options.channel_list,
)
@click.option("--calibration", type=Path, metavar="FILE")
@click.option("--frequency", type=options.FINITE, metavar="HZ", help="Tune a KrakenSDR.")
@click.option("--gain", "gain_db", type=options.FINITE, metavar="DB", help="Set its gain.")
@click.option(
    "--timeout",
    type=options.FINITE,
    default=10.0,
    metavar="SECONDS",
    help="How long to wait for the answer.",
)
@options.security
@options.as_json
def control(
    endpoint: str,
    timeout: float,
    as_json: bool,
    secret_key: str | None,
    allow: tuple[str, ...],
    server_key: str | None,
    **requested: Any,
) -> None:
    """Change the settings of a `track` or `demo` that runs with --control ENDPOINT."""
    from capastream.arrays.calibration import load_calibration
    from capastream.monitor.control import request_change

    security = Security(secret_key=secret_key, allow=allow, server_key=server_key)
    keys = security.load(binds=False, connects=True)
    changes = {name: value for name, value in requested.items() if value not in (None, ())}
    if "calibration" in changes:
        changes["calibration"] = load_calibration(changes["calibration"])
    try:
        since = request_change(endpoint, changes, keys, timeout)
    except InputError as error:
        if re.match("cannot change[^;]*(select|channels)", str(error)):
            raise InputError(
                "only a `track` with several channels, or with one and a --window that is a time, "
                "can change them"
            ) from None
        if re.match("cannot change[^;]*(frequency|gain)", str(error)):
            raise InputError("only a `track --format kraken` can tune its radio") from None
        raise
    click.echo(
        f'{{"from_sample":{since}}}' if as_json else f"The change holds from sample {since}."
    )
