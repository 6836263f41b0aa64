"""The Fisher information about directions, from whitened steering vectors and their derivatives."""

from typing import Literal

import numpy as np

Waveforms = Literal["known", "deterministic", "stochastic"]


def information(
    steering: np.ndarray, slopes: np.ndarray, snrs: np.ndarray, waveforms: Waveforms
) -> np.ndarray:
    """Of one snapshot: 2 Re[(DᴴΠD) ∘ Gᵀ], for each source's coordinates in turn.

    `steering` is (sources, K), and `slopes` (sources, coordinates, K). `snrs` is the sources'
    covariance P over σ². G is P, or for stochastic sources P Aᴴ R⁻¹ A P.
    """
    columns = slopes.reshape(-1, slopes.shape[2]).T
    if waveforms != "known":
        span, sizes, _ = np.linalg.svd(steering.T, full_matrices=False)
        span = span[:, sizes > 1e-9 * sizes[0]]
        columns = columns - span @ (span.conj().T @ columns)
    if waveforms == "stochastic":
        gains = steering.conj() @ steering.T @ snrs
        snrs = snrs @ np.linalg.solve(np.eye(len(snrs)) + gains, gains)
    per_source = np.ones((slopes.shape[1],) * 2)
    return np.asarray(2 * (columns.conj().T @ columns * np.kron(snrs.T, per_source)).real)


def stochastic_information(
    steerings: list[np.ndarray], slopes: list[np.ndarray], snrs: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The same for stochastic sources that several patterns observe, each for a share of the time.

    P and σ² are unknown but common to all, so there is no closed form. This is the Slepian-Bangs
    formula tr(R⁻¹ ∂ᵢR R⁻¹ ∂ⱼR), less what those nuisance parameters take.
    """
    fisher = np.zeros(())
    for steering, slope, share in zip(steerings, slopes, shares.tolist(), strict=True):
        changes, _ = covariance_derivatives(steering, slope, snrs)
        fisher = fisher + share * (changes.conj() @ changes.T).real
    return without_nuisance(fisher, slopes[0][..., 0].size)


def without_nuisance(fisher: np.ndarray, size: int) -> np.ndarray:
    """The information about the first `size` parameters, where the others are unknown too."""
    cross = fisher[:size, size:]
    return np.asarray(fisher[:size, :size] - cross @ scaled_inverse(fisher[size:, size:]) @ cross.T)


def scaled_inverse(fisher: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that does not depend on the parameters' units."""
    sizes = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    scale = np.outer(sizes, sizes)
    return np.asarray(np.linalg.pinv(fisher / scale, 1e-13, hermitian=True) / scale)


def covariance_derivatives(
    steering: np.ndarray, slopes: np.ndarray, snrs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F ∂R Fᴴ for each parameter, flattened; and F, which whitens R = A P Aᴴ + I.

    The parameters are the coordinates, those of `hermitian_from`, and the noise level. Any leading
    axes of `steering` and `slopes` are kept.
    """
    *batch, count, channels = steering.shape
    values, axes = np.linalg.eigh(steering.mT @ snrs @ steering.conj() + np.eye(channels))
    root = axes.conj() / np.sqrt(values)[..., None, :]
    waves, turns = steering @ root, slopes @ root[..., None, :, :]
    by_angle = turns[..., None] * (snrs @ waves.conj())[..., None, None, :]
    products = waves[..., :, None, :, None] * waves.conj()[..., None, :, None, :]
    by_power = products * _units(count)[..., None, None]
    by_noise = np.eye(channels) / (2 * values[..., None])
    shape = *batch, -1, channels, channels
    halves = np.concatenate([each.reshape(shape) for each in (by_angle, by_power, by_noise)], -3)
    return (halves + halves.conj().mT).reshape(*batch, -1, channels**2), root.mT


def hermitian_from(parameters: np.ndarray) -> np.ndarray:
    """The matrix that a square array of real `parameters` stands for."""
    half = parameters * _units(len(parameters))
    return np.asarray(half + half.conj().T)


def _units(count: int) -> np.ndarray:
    return np.where(np.tri(count, dtype=bool), 1, 1j)
