"""Flags say what was wrong with some data."""

from collections.abc import Iterable


def merged(*lists: Iterable[str]) -> list[str]:
    """Each flag once, in the order first given."""
    return list(dict.fromkeys(flag for flags in lists for flag in flags))
