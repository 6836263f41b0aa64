"""Linearised fits of one transmitter or several, whose stations' headings may be off."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

# What is stated is cautious. The headings' errors, and the others that last, may be these
# multiples of it, with these chances.
_HEADING_SCALES = np.array([0.015, 0.15, 0.5, 1.0, 3.0, 1.5])[:, None, None]
_LASTING_SCALES = np.array([0.03, 0.3, 1.0, 1.0, 1.0, 4.0])[:, None, None]
_CHANCES = np.array([0.25, 0.15, 0.3, 0.275, 0.023, 0.002])
_STATED = 3
# Lines are taken to have only random errors, unless those would leave such misses this seldom.
_DISAGREEING = 0.01


class Rows(NamedTuple):
    """One transmitter's measurements, less what its present place would give."""

    misses: np.ndarray
    slopes: np.ndarray
    random: np.ndarray
    lasting: np.ndarray
    """Variances."""
    headings: np.ndarray
    """The deviation of what a row shares with its station's others."""
    stations: list[str]

    @property
    def variances(self) -> np.ndarray:
        return self.random + self.lasting + self.headings**2

    @property
    def chi_squared(self) -> float:
        return float(np.sum(self.misses**2 / self.variances))


class Solution(NamedTuple):
    evidence: float
    """The log likelihood of the misses, over that of none with independent errors as stated."""
    steps: list[np.ndarray]
    covariances: list[np.ndarray]
    """East and north, for each transmitter."""


def solve(parts: Sequence[Rows]) -> Solution:
    """Averaged over how large the lasting errors may be.

    A heading's error turns all of a station's bearings alike, which shows up a wrong pairing.
    Lines that agree closely shift the weights to the random errors. They never shrink the ellipse,
    since one or two spare bearings can agree by chance.
    """
    misses, random, lasting, headings, stations = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("misses", "random", "lasting", "headings", "stations")
    )
    slopes, firsts = _side_by_side([part.slopes for part in parts])
    shared = np.outer(headings, headings) * (stations[:, None] == stations)
    errors = np.diag(random) + _LASTING_SCALES**2 * np.diag(lasting) + _HEADING_SCALES**2 * shared
    weights = np.linalg.inv(errors)
    weighted = slopes.T @ weights
    information = weighted @ slopes
    covariances = np.linalg.inv(information)
    steps = (covariances @ (weighted @ misses)[..., None])[..., 0]
    left = misses - steps @ slopes.T
    squares = np.einsum("si,sij,sj->s", left, weights, left)
    stated = random + lasting + headings**2
    sizes = np.linalg.slogdet(errors)[1] + np.linalg.slogdet(information)[1]
    sizes -= np.log(stated).sum() + np.linalg.slogdet(slopes.T / stated @ slopes)[1]
    logs = np.log(_CHANCES) - (squares + sizes) / 2
    evidence = float(np.logaddexp.reduce(logs))
    shares = np.exp(logs - evidence)
    # With nothing spare, nothing speaks of the scale.
    spare = len(misses) - slopes.shape[1]
    covariances[: _STATED if spare else None] = covariances[_STATED]
    agree = squares[0] < chdtri(max(spare, 1), _DISAGREEING)
    step, covariance = steps[0] if agree else shares @ steps, np.tensordot(shares, covariances, 1)
    spans = [slice(first, first + 2) for first in firsts]
    return Solution(evidence, [step[s] for s in spans], [covariance[s, s] for s in spans])


def _side_by_side(blocks: list[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """A block-diagonal matrix, and each block's first column."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        whole[top:bottom, left:right] = block
    return whole, corners[:-1, 1].tolist()
