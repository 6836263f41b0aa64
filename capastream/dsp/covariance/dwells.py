"""Which of a combiner's patterns each snapshot has."""

import logging
from bisect import insort
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from msgspec.structs import replace

from capastream.arrays.array import Array
from capastream.arrays.chains import Chains
from capastream.arrays.combiner import PatternName, Recipe
from capastream.dsp.common.flags import merged
from capastream.dsp.covariance.window import Dwells, Window
from capastream.errors import InputError

log = logging.getLogger(__name__)

LEFT_OUT, _UNKNOWN = -1, -2


def last_recipe(window: Window, array: Array) -> Recipe | None:
    """That of the window's last good snapshot, without any values."""
    if window.dwells is None or array.chains is None or not window.dwells.names:
        return None
    labels = window.dwells.labels
    recipe = array.chains.recipe(window.dwells.names[labels[labels >= 0][-1]])
    return None if recipe is None else replace(recipe, values=b"")


class PatternLog:
    """Snapshots follow the cycle by their index, until the front end first names a pattern.

    A name holds for one dwell, or until the next. From then on a snapshot with no name is left
    out, since a name may have been lost with a gap.
    """

    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        self._names: list[tuple[int, PatternName | None]] = []
        self._first_named: int | None = None

    def add(self, index: int, value: Any) -> None:
        """The value of a tag. None leaves its dwell out on purpose, as while patterns switch."""
        try:
            name = None if value is None else self._chains.checked_name(value)
        except InputError as error:
            log.warning(
                "the dwell at %d is left out, since its pattern is invalid: %s", index, error
            )
        else:
            insort(self._names, (index, name), key=itemgetter(0))
        self._first_named = index if self._first_named is None else min(self._first_named, index)

    def labelled(self, window: Window, origin: int) -> Window:
        """With its `dwells`. `origin` is the first snapshot that was received."""
        assert window.whole is not None
        start, stop, dwell = window.start, window.stop, self._chains.dwell
        self._names = [each for each in self._names if each[0] + dwell > start]
        labels = self._chains.scheduled(np.arange(start, stop))
        names: list[PatternName] = list(range(self._chains.cycle_length))
        if self._first_named is not None:
            labels[max(0, self._first_named - start) :] = _UNKNOWN
        # A reader that joins within a dwell may have missed its name.
        unsure = origin + -origin % dwell if 2 * dwell <= stop - start else origin
        if self._first_named is not None and self._first_named < origin + dwell:
            unsure = self._first_named
        labels[: max(0, unsure - start)] = LEFT_OUT
        places = {name: place for place, name in enumerate(names)}
        for index, name in self._names:
            place = LEFT_OUT if name is None else places.setdefault(name, len(places))
            labels[max(0, index - start) : index + dwell - start] = place
        labels[~window.whole.any(axis=1)] = LEFT_OUT
        flags = ["unknown_pattern"] if (labels == _UNKNOWN).any() else []
        used, labels[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)
        spans = pairwise(edge - start for edge in window.edges)
        counts = [int(np.count_nonzero(labels[first:last] >= 0)) for first, last in spans]
        if any(window.counts) and not any(counts):
            flags = ["unknown_pattern"]
        names = list(places)
        dwells = Dwells(np.maximum(labels, LEFT_OUT), [names[place] for place in used.tolist()])
        return replace(window, dwells=dwells, counts=counts, flags=merged(window.flags, flags))
