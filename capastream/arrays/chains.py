"""A combiner on its array: each pattern's weights, and the whitening of its chains' noise."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from capastream.arrays.combiner import Combiner, PatternName, Recipe, check_values
from capastream.arrays.pattern_sets import cycle_of, made_from
from capastream.errors import InputError
from capastream.textfile import convert

if TYPE_CHECKING:
    from capastream.arrays.array import Array

# Whitening chains that nearly repeat each other would magnify whatever the model leaves out.
_LEAST_EIGENVALUE = 1e-4
_CACHE_BYTES = 64 << 20


class Whitened(NamedTuple):
    """One pattern's chains, after which their noise is white."""

    matrix: np.ndarray
    """(K, K): from the chains' outputs. Rows beyond the `dimensions` are zero."""
    transform: np.ndarray
    """(K, N): from the plain field at the nodes."""
    dimensions: int


class Chains:
    def __init__(self, array: "Array", combiner: Combiner) -> None:
        # The array keeps this object, so a reference back would keep both in memory.
        self._model, self._sky, self._areas = array.model, array.sky, array.weights
        self._combiner, self._noise = combiner, array.noise
        self.count, self.dwell = array.receivers, combiner.dwell
        self._cycle: list[Recipe] | np.ndarray
        if combiner.is_generated:
            self._cycle = cycle_of(combiner, self.count, array.sky)
        else:
            self._cycle = combiner.patterns.unpacked()
        self._whitened: dict[tuple[PatternName, bytes], Whitened] = {}

    @property
    def cycle_length(self) -> int:
        return len(self._cycle)

    def scheduled(self, indices: Any) -> Any:
        """The place in the cycle of each of these snapshots."""
        return indices // self.dwell % self.cycle_length

    def dwell_counts(self, snapshots: int) -> np.ndarray:
        """How many of the first so many `snapshots` have each pattern of the cycle."""
        cycles, rest = divmod(snapshots, self.dwell * self.cycle_length)
        starts = self.dwell * np.arange(self.cycle_length)
        return np.asarray(cycles * float(self.dwell) + np.clip(rest - starts, 0, self.dwell))

    def checked_name(self, value: Any) -> PatternName:
        """From the value of a tag."""
        name: PatternName = convert(value, PatternName)  # type: ignore[arg-type]
        if isinstance(name, int):
            if not 0 <= name < self.cycle_length:
                raise InputError(f"the patterns are 0 to {self.cycle_length - 1}, not {name}")
        elif name.values:
            if len(name.values) != 8 * self.count * len(self._areas):
                raise InputError(f"a pattern is {self.count} × {len(self._areas)} complex64 values")
            check_values(self.pattern(name))
        elif len(name.beams) > self.count or not np.isfinite(name.beams).all():
            raise InputError(f"a pattern has up to {self.count} beams, with finite angles")
        return name

    def recipe(self, name: PatternName) -> Recipe | None:
        """None for a pattern of a file."""
        if isinstance(name, Recipe):
            return name
        return self._cycle[name] if isinstance(self._cycle, list) else None

    def pattern(self, name: PatternName) -> np.ndarray:
        """c, as (chains, nodes)."""
        if (recipe := self.recipe(name)) is None:
            return np.asarray(self._cycle[name], complex)  # type: ignore[index]
        if recipe.values:
            return np.frombuffer(recipe.values, "<c8").reshape(self.count, -1).astype(complex)
        return made_from(recipe, self._combiner, self.count, self._model, self._sky, self._areas)

    def whitened(self, name: PatternName, live: np.ndarray | None = None) -> Whitened:
        """With the `live` chains alone, if those are given."""
        live = np.ones(self.count, bool) if live is None else live
        if (found := self._whitened.get(key := (name, live.tobytes()))) is None:
            found = self._whiten(self.pattern(name)[live] * self._areas)
            # A closed loop never comes back to a recipe, so only a few windows' worth are kept.
            room = min(max(self.cycle_length, 128), _CACHE_BYTES // found.transform.nbytes)
            if len(self._whitened) > room:
                self._whitened = dict(list(self._whitened.items())[room // 2 + 1 :])
            self._whitened[key] = found
        return found

    def _whiten(self, mixing: np.ndarray) -> Whitened:
        if self._noise == "receiver":
            return Whitened(np.eye(len(mixing), dtype=complex), mixing, len(mixing))
        covariance = mixing / self._areas @ mixing.conj().T
        scales = covariance.diagonal().real ** -0.5
        values, axes = np.linalg.eigh(covariance * np.outer(scales, scales))
        values, axes = values[::-1], axes[:, ::-1]
        kept = values > _LEAST_EIGENVALUE
        matrix = (axes * kept / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))).conj().T * scales
        return Whitened(matrix, matrix @ mixing, int(kept.sum()))
