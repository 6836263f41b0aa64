"""Puts a block's declared settings into its signature and its docstring."""

import inspect
import re
import textwrap
from typing import Any

from capastream.settings import Settings, declarations

_HEADING = "Parameters\n----------\n"
_LATER_SECTION = re.compile(r"\n\n(?=(?:Attributes|Examples)\n-+\n)|\Z")
_WIDTH = 96


def signature_with(constructor: Any, settings: type[Settings]) -> inspect.Signature | None:
    """The constructor's, with the settings in place of its `**`. None leaves it as it is."""
    _, *own = inspect.signature(constructor).parameters.values()
    if not any(each.kind is each.VAR_KEYWORD for each in own):
        return None
    by_position = any(each.kind is each.VAR_POSITIONAL for each in own)
    named = [each for each in own if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    taken = {each.name for each in named}
    for each in inspect.signature(settings).parameters.values():
        if each.name not in taken:
            named.append(each if by_position else each.replace(kind=each.KEYWORD_ONLY))
    try:
        return inspect.Signature(sorted(named, key=lambda each: each.kind))
    except ValueError:  # A setting with no default follows an argument with one.
        return None


def docstring_with(text: str | None, settings: type[Settings]) -> str:
    """`text`, with the settings at the end of its parameters."""
    entries = []
    for name, declaration in declarations(settings).items():
        entries.append(name if declaration.kind is Any else f"{name} : {declaration.allowed}")
        about = declaration.help + (" It can change while running." if declaration.live else "")
        entries += textwrap.wrap(
            about.strip(), _WIDTH, initial_indent="    ", subsequent_indent="    "
        )
    text = inspect.cleandoc(text or "")
    opening = "\n" if _HEADING in text else f"\n\n{_HEADING}"
    end = _LATER_SECTION.search(text)
    assert end is not None
    return (text[: end.start()] + opening + "\n".join(entries) + text[end.start() :]).lstrip()
