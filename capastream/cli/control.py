import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from capastream.cli import options
from capastream.cli.settings import Security
from capastream.errors import InputError

if TYPE_CHECKING:
    from capastream.runtime.curve import Keys

_VALUE_WIDTH = 14


def _assignments(
    _context: click.Context, _parameter: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any]:
    settings = {}
    for each in given:
        name, equals, text = (part.strip() for part in each.partition("="))
        if not (name and equals):
            raise click.BadParameter(f"{each!r} is not NAME=VALUE, such as Tracker.coast=2")
        try:
            settings[name] = json.loads(text, parse_constant=str)
        except (ValueError, RecursionError):
            settings[name] = text
    return settings


def _mask(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text == "none":
        return []
    return options.numbers(int, "3,17")(context, parameter, text)


def _capture(_context: click.Context, _parameter: click.Parameter, text: str | None) -> Any:
    if text is not None and text.count(",") != 1:
        raise click.BadParameter(f"{text!r} is not like 5s,10s")
    return text and dict(zip(("before", "after"), text.split(","), strict=True))


@click.command()
@click.argument("endpoint")
@click.option("--show", is_flag=True, help="Print every block's settings, after any change.")
@click.option(
    "--set",
    "assignments",
    metavar="[BLOCK.]NAME=VALUE",
    multiple=True,
    callback=_assignments,
    help="Change any live setting that --show lists. VALUE is JSON, or plain text.",
)
@click.option("--window", metavar="T", callback=options.length, help="Snapshots, or a time.")
@click.option("--hop", metavar="H", callback=options.length, help="The same, between updates.")
@click.option(
    "--method",
    type=click.Choice(["ml", "music", "bartlett", "capon"]),
    help="How directions are estimated.",
)
@click.option("--mask", metavar="N,N,…|none", callback=_mask, help="The nodes to leave out.")
@click.option(
    "--heading",
    "heading_deg",
    type=options.FINITE,
    metavar="DEG",
    help="The compass bearing of the +x axis.",
)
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
    "--capture",
    metavar="BEFORE,AFTER",
    callback=_capture,
    help="Save the input round this moment, as in 5s,10s.",
)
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
    show: bool,
    assignments: dict[str, Any],
    timeout: float,
    as_json: bool,
    secret_key: str | None,
    allow: tuple[str, ...],
    server_key: str | None,
    **requested: Any,
) -> None:
    """Change or show the settings of a `track` or `demo` that runs with --control ENDPOINT."""
    from capastream.arrays.calibration import load_calibration
    from capastream.monitor.control import request_settings

    security = Security(secret_key=secret_key, allow=allow, server_key=server_key)
    keys = security.load(binds=False, connects=True)
    changes = {name: value for name, value in requested.items() if value not in (None, ())}
    if "calibration" in changes:
        changes["calibration"] = load_calibration(changes["calibration"])
    if twice := changes.keys() & assignments.keys():
        raise click.UsageError(f"{min(twice)} is given twice")
    if changes or assignments:
        since = _change(endpoint, changes | assignments, keys, timeout)
        what = "The capture is round" if changes.keys() == {"capture"} else "The change holds from"
        click.echo(f'{{"from_sample":{since}}}' if as_json else f"{what} sample {since}.")
    elif not show:
        raise click.UsageError("give a setting to change, or --show")
    if show:
        settings = request_settings(endpoint, keys, timeout)
        click.echo(json.dumps({"settings": settings}) if as_json else _table(settings))


def _change(endpoint: str, changes: dict[str, Any], keys: "Keys | None", timeout: float) -> int:
    from capastream.monitor.control import request_change

    try:
        return request_change(endpoint, changes, keys, timeout)
    except InputError as error:
        if re.match("cannot change[^;]*(select|channels)", str(error)):
            raise InputError(
                "only a `track` with several channels, or with one and a --window that is a time, "
                "can change them"
            ) from None
        if re.match("cannot change capture", str(error)):
            raise InputError("only a `track` with --captures can capture") from None
        if re.match("cannot change[^;]*(frequency|gain)", str(error)):
            raise InputError("only a `track --format kraken` can tune its radio") from None
        # Not every setting has an option of the same name.
        raise InputError(re.sub(r"^`(\w+)=` must", r"\1 must", str(error))) from None


def _table(settings: dict[str, dict[str, Any]]) -> str:
    width, lines = max(map(len, settings), default=0), []
    for name, entry in settings.items():
        if len(value := json.dumps(entry["value"])) > _VALUE_WIDTH:
            value = value[: _VALUE_WIDTH - 1] + "…"
        when = "live" if entry["live"] else "fixed"
        lines.append(f"{name:{width}}  {value:{_VALUE_WIDTH}}  {when:5}  {entry['help']}".rstrip())
    return "\n".join(lines)
