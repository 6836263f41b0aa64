"""Linearised fits of many transmitters at once, whose stations' headings may be off.

Given the headings' errors, the transmitters are independent. So each place is eliminated once, and
a joint fit of any set of them only has to solve for the headings: a Schur complement.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from capastream.dsp.location.index_rows import incidence

# What is stated is cautious. The headings' errors, and the others that last, may be these
# multiples of it, with these prior probabilities.
_HEADING_SCALES = np.array([0.015, 0.15, 0.5, 1.0, 3.0, 1.5])[:, None, None]
_LASTING_SCALES = np.array([0.03, 0.3, 1.0, 1.0, 1.0, 4.0])[:, None, None]
_LOG_PRIORS = np.log([0.25, 0.15, 0.3, 0.275, 0.023, 0.002])[:, None]
_STATED = 3
# Lines are taken to have only random errors, unless those would leave such misses this seldom.
_DISAGREEING = 0.01
_RANK_TOLERANCE = 1e-7


class Rows(NamedTuple):
    """Measurements less what the present places would give, with shape (transmitters, rows).

    A row that is only padding has no miss, no slope and a random variance of one.
    """

    misses: np.ndarray
    slopes: np.ndarray
    """With a first axis for the unknowns: east, north and perhaps height."""
    random: np.ndarray
    lasting: np.ndarray
    """Variances."""
    headings: np.ndarray
    """The deviation of what a row shares with its station's rows of other transmitters."""
    stations: np.ndarray
    dof: np.ndarray
    """Each transmitter's degrees of freedom."""

    @property
    def variances(self) -> np.ndarray:
        return self.random + self.lasting + self.headings**2

    @property
    def chi_squared(self) -> np.ndarray:
        return np.sum(self.misses**2 / self.variances, axis=-1)

    @property
    def coupled(self) -> np.ndarray:
        """Whether each transmitter says anything of the errors that last."""
        return (self.dof > 0) & (self.lasting + self.headings).any(axis=-1)

    def take(self, index: np.ndarray) -> "Rows":
        misses, slopes, *others = self
        return Rows(misses[index], slopes[:, index], *(each[index] for each in others))


class Solution(NamedTuple):
    evidence: np.ndarray
    """The log likelihood of the misses, over that of none with independent errors as stated."""
    steps: np.ndarray
    covariances: np.ndarray
    """East and north, for each transmitter."""


class Headings(NamedTuple):
    """The stations' heading errors, in their stated deviations, under one of the error scales."""

    scale: int
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def as_stated(cls, stations: int) -> "Headings":
        """No errors, at the smallest scale."""
        return cls(0, np.zeros(stations), _HEADING_SCALES[0] ** 2 * np.eye(stations))


class Fit:
    """Weighted least squares by Gram-Schmidt. `variances` has shape (..., transmitters, rows)."""

    def __init__(self, rows: Rows, variances: np.ndarray) -> None:
        self.weights = variances**-0.5
        columns, count = [slopes * self.weights for slopes in rows.slopes], len(rows.slopes)
        least = _RANK_TOLERANCE * np.sqrt(sum(np.vecdot(each, each) for each in columns)) + 1e-100
        self.residuals = rows.misses * self.weights
        self.log_determinant = np.log(variances).sum(axis=-1)
        self.determined = np.ones(least.shape, bool)
        self.steps = np.zeros((*least.shape, count))
        self.basis: list[np.ndarray] = []
        self.roots: list[np.ndarray] = []
        """The step that moves the weighted rows by each vector of the basis."""
        for column, root in zip(columns, np.eye(count), strict=True):
            for vector, earlier in zip(self.basis, self.roots, strict=True):
                overlap = np.vecdot(vector, column)[..., None]
                column, root = column - overlap * vector, root - overlap * earlier
            length = np.sqrt(np.vecdot(column, column))
            self.determined &= length > least
            length = np.maximum(length, _RANK_TOLERANCE * least)
            self.log_determinant += 2 * np.log(length)
            self.basis.append(column / length[..., None])
            self.roots.append(root / length[..., None])
            share = np.vecdot(self.basis[-1], self.residuals)[..., None]
            self.residuals = self.residuals - share * self.basis[-1]
            self.steps += share * self.roots[-1]
        self.squares = np.vecdot(self.residuals, self.residuals)

    @property
    def covariances(self) -> np.ndarray:
        """East and north."""
        return np.sum([root[..., :2, None] * root[..., None, :2] for root in self.roots], axis=0)


def solve_each(rows: Rows) -> Solution:
    """Every transmitter by itself. No two of its own rows share a heading."""
    fit = Fit(rows, _without_headings(rows) + (_HEADING_SCALES * rows.headings) ** 2)
    logs = _LOG_PRIORS - (fit.squares + fit.log_determinant - fit.log_determinant[_STATED]) / 2
    return _averaged(logs, fit.squares[0], rows.dof, fit.steps[..., :2], fit.covariances)


def solve_together(rows: Rows, stations: int) -> Solution:
    """All the transmitters, with one heading error for each station."""
    joint = JointFits(rows, np.arange(len(rows.dof))[None], stations)
    roots = np.stack(joint.fit.roots, axis=-1)[..., :2, :]
    slopes, doubt = roots @ joint.couplings, np.linalg.inv(joint.information)
    steps = joint.fit.steps[..., :2] - np.vecdot(slopes, joint.means[:, :, None])
    covariances = joint.fit.covariances + slopes @ doubt @ slopes.mT
    return _averaged(joint.logs, joint.squares[0], rows.dof.sum()[None], steps, covariances)


class JointFits:
    """Each row of `sets` numbers transmitters that are fitted together, and is padded with -1.

    A heading's error turns all of a station's bearings alike, which shows up a wrong pairing.
    """

    def __init__(self, rows: Rows, sets: np.ndarray, stations: int) -> None:
        self.fit = fit = Fit(rows, _without_headings(rows))
        turns = _HEADING_SCALES * rows.headings * fit.weights
        terms = np.stack([turns, fit.residuals, *fit.basis], axis=-2) * turns[..., None, :]
        terms = terms @ (rows.stations[..., None] == np.arange(stations)).astype(float)
        self.couplings = terms[..., 2:, :]
        counts = incidence(sets, len(rows.dof)).astype(float)
        own, self._scores = counts @ terms[..., 0, :], counts @ terms[..., 1, :]
        absorbed = self.couplings[:, sets] * (sets >= 0)[..., None, None]
        absorbed = absorbed.reshape(len(_LOG_PRIORS), len(sets), -1, stations)
        # The floor keeps it regular where rounding error exceeds the prior's information.
        diagonal = 1 + own * (1 + 1e-14)
        self.information = diagonal[..., None] * np.eye(stations) - absorbed.mT @ absorbed
        self.means = np.linalg.solve(self.information, self._scores[..., None])[..., 0]
        self.squares = fit.squares @ counts.T - np.vecdot(self._scores, self.means)
        sizes = (fit.log_determinant - Fit(rows, rows.variances).log_determinant) @ counts.T
        self.logs = (
            _LOG_PRIORS - (self.squares + sizes + np.linalg.slogdet(self.information)[1]) / 2
        )
        self.evidence = np.logaddexp.reduce(self.logs)

    def headings(self, share: float) -> Headings:
        """The first set's estimate at its likeliest scale, from only a `share` of its data."""
        scale = int(self.logs[:, 0].argmax())
        information = self.information[scale, 0]
        covariance = np.linalg.inv(share * information + (1 - share) * np.eye(len(information)))
        mean, size = share * covariance @ self._scores[scale, 0], _HEADING_SCALES[scale, 0, 0]
        return Headings(scale, size * mean, size**2 * covariance)


def evidence_given(rows: Rows, headings: Headings) -> np.ndarray:
    """Each transmitter's evidence, with this estimate of the headings in place of their prior."""
    turned = rows._replace(misses=rows.misses - rows.headings * headings.mean[rows.stations])
    fit = Fit(turned, _without_headings(rows)[headings.scale])
    basis, identity = np.stack(fit.basis, axis=-1), np.eye(rows.misses.shape[1])
    turns = (identity - basis @ basis.mT) * (rows.headings * fit.weights)[:, None]
    shared = headings.covariance[rows.stations[:, :, None], rows.stations[:, None]]
    errors = identity + turns @ shared @ turns.mT
    squares = np.vecdot(fit.residuals, np.linalg.solve(errors, fit.residuals[..., None])[..., 0])
    sizes = fit.log_determinant - Fit(rows, rows.variances).log_determinant
    return -(squares + sizes + np.linalg.slogdet(errors)[1]) / 2


def _without_headings(rows: Rows) -> np.ndarray:
    return rows.random + _LASTING_SCALES**2 * rows.lasting


def _averaged(
    logs: np.ndarray,
    random_squares: np.ndarray,
    dof: np.ndarray,
    steps: np.ndarray,
    covariances: np.ndarray,
) -> Solution:
    """Over how large the lasting errors may be, which is the first axis.

    Lines that agree closely shift the weights to the random errors. They never shrink the ellipse,
    since one or two redundant bearings can agree by chance.
    """
    evidence = np.logaddexp.reduce(logs)
    shares = np.exp(logs - evidence)[..., None]
    agree = random_squares < chdtri(np.maximum(dof, 1), _DISAGREEING)
    step = np.where(agree[:, None], steps[0], np.sum(shares * steps, axis=0))
    # With no degrees of freedom, the scale cannot be estimated.
    wider = (shares * (dof[:, None] > 0))[_STATED:, ..., None]
    stated = covariances[_STATED]
    return Solution(evidence, step, stated + np.sum(wider * (covariances[_STATED:] - stated), 0))
