"""Speaking of options, in what the command line refuses and in what the library says."""

import re

import click
from click.core import ParameterSource

SETTINGS_FILE = "capastream.settings_file"
"""Its key in a click context's `meta`."""
# Python's arguments whose options have other names.
_OPTIONS = {"secret": "secret-key", "server": "server-key", "keys": "secret-key and --allow"}


def refuse(reason: str, *names: str) -> None:
    """An option that would have no effect is a mistake, and is never passed over."""
    context = click.get_current_context()
    for parameter in context.command.params:
        if (name := parameter.name or "") not in names:
            continue
        source = context.get_parameter_source(name)
        if source is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{parameter.opts[0]} {reason}; leave it out")
        # A file may list an option at its default.
        if (
            source is ParameterSource.DEFAULT_MAP
            and context.params[name] != parameter.to_info_dict()["default"]
        ):
            raise click.UsageError(
                f"{context.meta[SETTINGS_FILE].place_of(name)} {reason}; leave it out"
            )


def in_options(text: str) -> str:
    """The library says `rate=` or `socket="sub"`, where a user types --rate or --socket sub."""

    def option(match: re.Match[str]) -> str:
        name = _OPTIONS.get(match[1], match[1].replace("_", "-"))
        return f"--{name} {match[2] or ''}".rstrip()

    return re.sub(r'`(\w+)=(?:True|"(.*?)")?`', option, text)
