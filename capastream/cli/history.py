import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from capastream.cli import options
from capastream.cli.checks import refuse

if TYPE_CHECKING:
    from capastream.station.database.queries import Record, Selection

_VIEWS = {
    "emitters": "List the emitters, in place of the tracks.",
    "alerts": "List the alerts.",
    "events": "List the listening times, faults and changes of settings.",
    "fixes": "List the fixes of `locate`.",
}
_OF_SIGNALS = "bearing", "azimuth", "frequency", "min_snr", "emitter", "path", "hide_ignored"
_FILTERS = {
    "tracks": _OF_SIGNALS,
    "emitters": ("bearing", "azimuth", "frequency", "emitter"),
    "alerts": ("emitter",),
    "events": (),
    "fixes": ("frequency", "path"),
}
_sector = options.numbers(float, "40,60", 2)


@click.command()
@click.argument("file", type=Path)
@click.option("--since", metavar="TIME", help="ISO 8601, in UTC unless it says; or an age, as 2h.")
@click.option("--until", metavar="TIME", help="The same, for the end.")
@click.option("--bearing", metavar="FROM,TO", callback=_sector, help="A sector, clockwise.")
@click.option("--azimuth", metavar="FROM,TO", callback=_sector, help="One from +x towards +y.")
@click.option(
    "--frequency",
    metavar="LOW,HIGH",
    callback=options.numbers(float, "433e6,435e6", 2),
    help="In Hz.",
)
@click.option("--min-snr", type=options.FINITE, metavar="DB", help="Leave out weaker tracks.")
@click.option("--emitter", type=int, metavar="ID", help="Only this one.")
@click.option("--hide-ignored", is_flag=True, help="Leave out the tracks of ignored emitters.")
@options.bundle(
    *(click.option(f"--{view}", is_flag=True, help=text) for view, text in _VIEWS.items())
)
@click.option("--path", is_flag=True, help="With --json: add each one's path.")
@options.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--name", metavar="TEXT", help="Name the --emitter. An empty name removes it.")
@click.option("--ignore/--no-ignore", default=None, help="Whether the --emitter raises no alerts.")
@click.option(
    "--backup", type=Path, metavar="FILE", help="Copy the history, even while it is in use."
)
@options.overwrite
def history(
    file: Path,
    as_json: bool,
    as_csv: bool,
    name: str | None,
    ignore: bool | None,
    backup: Path | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """List the tracks in a --history FILE, oldest first, also while its station runs."""
    from capastream.station.database import listing, queries, schema

    views = [view for view in _VIEWS if given[view]]
    if len(views) > 1 or (as_json and as_csv):
        raise click.UsageError("choose one thing to list, and one of --json and --csv")
    if backup is not None:
        refuse("is not for --backup", *given, "name", "ignore", "as_json", "as_csv")
        _back_up(file, backup, overwrite)
        return
    refuse("is for --backup", "overwrite")
    selection = _selection(given)
    if name is not None or ignore is not None:
        if given["emitter"] is None:
            raise click.UsageError("--name and --ignore need an --emitter; --emitters lists them")
        refuse("is not for naming or ignoring", *(given.keys() - {"emitter", "emitters"}))
        queries.label_emitter(file, given["emitter"], name, ignore)
        views = ["emitters"]
    view = views[0] if views else "tracks"
    refuse(f"is not for --{view}", *(each for each in _OF_SIGNALS if each not in _FILTERS[view]))
    if not as_json:
        refuse("needs --json", "path")
    with schema.reading(file) as connection:
        records = getattr(queries, view)(connection, selection)
        if given["path"]:
            records = _with_paths(
                records, connection, "fix" if view == "fixes" else "track", selection
            )
        write = (
            listing.write_json if as_json else listing.write_csv if as_csv else listing.write_table
        )
        count = write(view, records, sys.stdout)
        sys.stdout.flush()
        if view in ("tracks", "fixes"):
            for line in listing.summary(connection, selection, view, count):
                click.echo(line, err=True)


def _selection(given: dict[str, Any]) -> "Selection":
    from capastream.quantities import moment_of
    from capastream.station.database.queries import Selection
    from capastream.station.sectors import Sector

    conditions = {key: given[key] for key in ("frequency", "min_snr", "emitter")}
    for key in ("since", "until"):
        if given[key] is not None:
            conditions[key] = moment_of(f"--{key}", given[key])
    for key in ("bearing", "azimuth"):
        if given[key]:
            conditions[key] = Sector.of(f"--{key}", *given[key])
    return Selection(**conditions, hides_ignored=given["hide_ignored"])


def _with_paths(
    records: Iterator["Record"], connection: sqlite3.Connection, owner: str, selection: "Selection"
) -> Iterator["Record"]:
    from capastream.station.database import queries

    for record in records:
        yield record | {"path": queries.path(connection, owner, record["id"], selection)}


def _back_up(file: Path, target: Path, overwrite: bool) -> None:
    """Copying the file alone would miss what is still in its write-ahead log."""
    from capastream.io.files import Draft, check_output
    from capastream.station.database import schema

    check_output(target, overwrite)
    if target.exists() and file.exists() and os.path.samefile(file, target):
        raise click.UsageError(f"{target} is the history itself; choose another name")
    if os.path.exists(f"{target.resolve()}-wal"):
        raise click.UsageError(f"{target} is a history in use; choose another name")
    draft = Draft(target)
    try:
        with (
            schema.reading(file) as connection,
            schema.explained(target),
            closing(sqlite3.connect(draft.path)) as copy,
        ):
            connection.backup(copy)
        draft.publish()
    finally:
        draft.discard()
