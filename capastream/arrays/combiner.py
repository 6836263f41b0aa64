"""What describes a combiner, and what names one of its patterns."""

import math
import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import msgspec
import numpy as np
from msgspec.structs import force_setattr, replace
from numpy.typing import ArrayLike

from capastream.errors import InputError, check_whole

PATTERN_SETS = ("random", "fourier", "steered")
PATTERN_TAG = "pattern"
MAX_CHAINS, MAX_PATTERNS = 256, 10_000
# Every message's header carries them, and may hold 16 MiB.
_MAX_VALUES = 1_400_000
_CONSTRAINTS = re.compile(r"free|phase-only|lorentzian|([1-9]|1[0-6])-bit")

Beam = tuple[float, Annotated[float, msgspec.Meta(ge=-90, le=90)], Literal[0, 1, 2]]
"""An azimuth and an elevation in degrees, then 0 for the sum beam or the axis of a difference."""


class PackedPatterns(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Patterns, as they travel and are stored."""

    shape: tuple[int, ...]
    values: bytes
    """Little-endian complex64, in C order."""

    @classmethod
    def of(cls, patterns: ArrayLike) -> Self:
        try:
            table = np.asarray(patterns)
            _check_size(table.shape)
            with np.errstate(over="ignore"):
                return cls(table.shape, table.astype("<c8").tobytes())
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("a combiner's patterns must be an array of numbers") from None

    def unpacked(self) -> np.ndarray:
        _check_size(self.shape)
        if len(self.values) != 8 * math.prod(self.shape):
            raise InputError(f"{len(self.values)} bytes do not make patterns of {self.shape}")
        return np.frombuffer(self.values, "<c8").reshape(self.shape)


def _check_size(shape: tuple[int, ...]) -> None:
    if len(shape) != 3 or min(shape) < 1:
        raise InputError(
            f"a combiner's patterns must be shaped (patterns, chains, nodes), not {shape}; "
            "a single pattern c is c[None]"
        )
    if math.prod(shape) > _MAX_VALUES:
        raise InputError(
            f"patterns of {shape} are over the limit of {_MAX_VALUES} values; use fewer, or a "
            "generated set, which has no such limit"
        )


class Recipe(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The name of a pattern that is not in the cycle. The pattern can be rebuilt from it."""

    beams: tuple[Beam, ...] = ()
    """For the first chains. The others have random phases."""
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    values: bytes = b""
    """In place of those: the (chains, nodes) pattern itself, as little-endian complex64."""
    earliest: int | None = None
    """The first snapshot that it could have been applied to, which shows a loop's delay."""


PatternName = int | Recipe
"""A place in the cycle, or a recipe."""


class Combiner(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A few receive chains behind an array's nodes, with patterns that change each dwell.

    Snapshot t has the pattern p = (t // dwell) mod P, unless the front end names another. Chain k
    then gives Σₙ wₙ c[p, k, n] Eₙ, where wₙ is the node's area. Field noise passes through the
    combiner, and receiver noise is added to each chain.

    Parameters
    ----------
    patterns : array, (P, chains, nodes); or "random", "fourier" or "steered"
        The weights c; or a generated set: random phases, orthogonal beams that cover the sky, or a
        sum beam and two difference beams at each of the `beams`.
    dwell : int
        The snapshots that a pattern lasts for.
    chains : int
        For a generated set.
    count : int, optional
        P for a random or steered set; 10 by default.
    beams : list of (azimuth, elevation)
        For a steered set, in degrees. Spare chains have random phases.
    constraint : "free", "phase-only", "lorentzian", or "1-bit" to "16-bit"
        The weights that the hardware can make. It applies to generated sets and a `BeamSteerer`.
    seed : int

    Examples
    --------
    >>> combiner = cs.Combiner("random", dwell=200, chains=8, constraint="2-bit")
    >>> aperture = cs.Aperture((0.5, 0.5), 0.1, combiner=combiner)
    >>> aperture.channels, aperture.combiner_patterns().shape
    (8, (10, 8, 441))
    """

    if TYPE_CHECKING:
        patterns: Any
    else:
        patterns: str | PackedPatterns
    dwell: int
    chains: int | None = None
    count: int | None = None
    beams: tuple[tuple[float, float], ...] = ()
    constraint: str = "free"
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.patterns, str | PackedPatterns):
            force_setattr(self, "patterns", PackedPatterns.of(self.patterns))
        for name in ("dwell", "chains", "count", "seed"):
            if (value := getattr(self, name)) is not None or name in ("dwell", "seed"):
                check_whole(**{name: value})
                force_setattr(self, name, int(value))
        if not (1 <= self.dwell <= 1 << 40 and self.seed >= 0):
            raise InputError(
                "a combiner's dwell must be 1 snapshot or more, and its seed 0 or more"
            )
        if not (isinstance(self.constraint, str) and _CONSTRAINTS.fullmatch(self.constraint)):
            raise InputError(
                f"constraint cannot be {self.constraint!r:.40}; use 'free', 'phase-only', "
                "'lorentzian', or the bits of a phase shifter, such as '2-bit'"
            )
        force_setattr(self, "beams", _checked_directions(self.beams))

    @property
    def is_generated(self) -> bool:
        return self.patterns in PATTERN_SETS

    def with_chains(self, chains: int) -> Self:
        """The same generated set for so many chains, or the first so many of given patterns."""
        check_whole(chains=chains)
        if not isinstance(self.patterns, PackedPatterns):
            return replace(self, chains=int(chains))
        if not 1 <= chains <= (most := self.patterns.shape[1]):
            raise InputError(
                f"the combiner's patterns have {most} chains, so it cannot use {chains}"
            )
        packed = PackedPatterns.of(self.patterns.unpacked()[:, :chains])
        return replace(self, patterns=packed, chains=None)

    def checked_chains(self, nodes: int) -> int:
        """How many it has, once it is shown to suit an array of so many nodes."""
        chains = self._generated_chains() if isinstance(self.patterns, str) else self._given(nodes)
        if not 1 <= chains <= min(MAX_CHAINS, nodes):
            raise InputError(
                f"a combiner on {nodes} nodes has 1 to {min(MAX_CHAINS, nodes)} chains, "
                f"not {chains}"
            )
        if bool(self.beams) != (self.patterns == "steered"):
            raise InputError('a combiner has `beams` if, and only if, its patterns are "steered"')
        return chains

    def _generated_chains(self) -> int:
        if not self.is_generated:
            raise InputError(
                f"patterns cannot be {self.patterns!r:.40}; use an array, 'random', 'fourier' or "
                "'steered', or in an array file, the name of a .npy file"
            )
        if self.chains is None:
            raise InputError(f"a {self.patterns} set of patterns needs its number of `chains`")
        if self.count is not None and self.patterns == "fourier":
            raise InputError(
                "a fourier set has as many patterns as cover the sky; leave out `count`"
            )
        if self.count is not None and not 1 <= self.count <= MAX_PATTERNS:
            raise InputError(f"a combiner's count is 1 to {MAX_PATTERNS}, not {self.count}")
        return self.chains

    def _given(self, nodes: int) -> int:
        table = self.patterns.unpacked()
        wanted = self.count or len(table), self.chains or table.shape[1], nodes
        if table.shape != wanted:
            raise InputError(
                f"the combiner's patterns are shaped {table.shape}, and must be (patterns, chains, "
                f"nodes) with {nodes} nodes, and with any `count` and `chains` that are given"
            )
        check_values(table)
        return int(table.shape[1])


def check_values(patterns: np.ndarray) -> None:
    if not (np.isfinite(patterns).all() and patterns.any(axis=-1).all()):
        raise InputError("a combiner's patterns must be finite, and no chain's may be all zero")


def _checked_directions(given: Any) -> tuple[tuple[float, float], ...]:
    try:
        directions = tuple((float(azimuth), float(elevation)) for azimuth, elevation in given)
    except (TypeError, ValueError):
        directions = ((math.nan, 0.0),)
    if not all(math.isfinite(azimuth) and abs(up) <= 90 for azimuth, up in directions):
        raise InputError("beams must be a list of [azimuth, elevation] in degrees")
    return directions
