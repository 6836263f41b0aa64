"""Bad elements, judged by their coherence with the others and not by their level.

A faded antenna is still coherent, and is kept. One that is unplugged, or gives only loud noise, is
not. An element's signal-to-noise ratio is γ²/(1 − γ²), where γ² is its multiple coherence: the
share of its power that the other elements predict. Bendat and Piersol, "Random Data" (2010).
"""

import numpy as np

from capastream.dsp.common.significance import critical_value
from capastream.dsp.noise.floor import DYNAMIC_RANGE

# An element is bad if its signal is under its noise, and its ratio is 13 dB under the median.
_LEAST_RATIO = 0.05
# With no signal to be coherent with, it is bad if its power is 40 dB under the median.
_LEAST_POWER = 1e-4


def element_snrs(covariances: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """From (bins, n, n) covariances, by 1/(1 − γ²) = Rₙₙ (R⁻¹)ₙₙ, less its bias."""
    nodes = covariances.shape[1]
    powers = covariances.diagonal(0, 1, 2).real
    # Rounding can leave a constant input less than no power, once its mean is taken out.
    scales = (powers > 0) * np.maximum(powers, 1e-300) ** -0.5
    correlations = covariances * scales[:, None] * scales[:, :, None]
    inverses = np.linalg.inv(correlations + DYNAMIC_RANGE * np.eye(nodes)).diagonal(0, 1, 2)
    logs = np.log(abs(inverses) * (1 - (nodes - 1) / (snapshots[:, None] - 0.5)))
    return np.asarray(np.expm1(snapshots @ logs / snapshots.sum()))


def bad_elements(
    snrs: np.ndarray,
    powers: np.ndarray,
    whitening: np.ndarray,
    snapshots: float,
    false_alarm: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Which elements are silent, and which are incoherent while the others are not.

    The second can also be where two coherent waves cancel, which only a fit can tell.
    """
    nodes, noisy = len(snrs), snrs < 1
    if not noisy.any() or nodes < 3:
        return noisy & False, noisy & False
    # A signal is even before whitening, and noise after it. A silent node is low in both.
    stated = whitening**2
    rows = np.array([powers, powers * stated, snrs / stated])
    power, whitened, snr = np.partition(rows, nodes // 2, axis=1)[:, nodes // 2].tolist()
    silent = noisy & (powers < _LEAST_POWER * power) & (rows[1] < _LEAST_POWER * whitened)
    expected = max(snr, 0.0) * stated
    incoherent = noisy & (snrs < _LEAST_RATIO * expected)
    if incoherent.any():
        shortfalls = snapshots * (np.sqrt(expected) - np.sqrt(np.maximum(snrs, 0))) ** 2
        incoherent &= shortfalls > critical_value(min(nodes, 16), false_alarm / nodes)
    return silent, incoherent & ~silent & (nodes - incoherent.sum() >= 3)
