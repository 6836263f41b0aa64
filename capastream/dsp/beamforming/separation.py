"""An MVDR beamformer on a structured covariance, which is robust to steering errors.

Sample-matrix MVDR cancels a strong source whose steering vector is slightly wrong, and
zero-forcing on such vectors lets it leak into the weak sources. So there are three steps:

1. Zero-forcing gives y = (I + E) s + n, where E is the leakage due to the array's errors.
2. E is the linear MMSE estimate from the cross-covariance of y, given the array's tolerance.
3. MVDR on the model covariance, diag(p) plus the noise, trades null depth against noise gain.

Arrays have B frequency bins, K knots in time, T snapshots, M sources and N nodes.
"""

from collections.abc import Sequence

import numpy as np

from capastream.dsp.common.significance import critical_value

LEAST_SEPARATION = 1e-3
"""The share of a steering vector's energy that must lie outside the span of the others. Below
this, a null would raise the noise by over 30 dB."""
# These give each node's noise level to 0.5 dB.
_NOISE_SNAPSHOTS = 64
_LEAKAGE_ITERATIONS = 3
# The linearisation in E holds only while its elements are well below 1.
_MOST_LEAKAGE_VARIANCE = 0.05
# The probability that errors within the tolerance are taken for correlation between the sources.
# It is low because that mistake costs the weak source its null, even on a poorer array.
_CORRELATION_SIGNIFICANCE = 1e-9
# A node's noise level is corrected once it is off by this factor, which costs under 0.5 dB.
_LEVEL_FACTOR, _LEVEL_PASSES, _LEAST_SPARE_NODES = 2.0, 3, 3
_TINY = 1e-30


def resolvable(steering: np.ndarray) -> np.ndarray:
    """(B, M): which of (B, K, M, N) whitened vectors differ enough from all those before them."""
    gram = steering.conj() @ steering.mT
    scales = np.maximum(_diagonal(gram), _TINY) ** -0.5
    correlation = gram * scales[..., None] * scales[..., None, :]
    factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(gram.shape[-1]))
    return np.asarray(_diagonal(factor).min(axis=1) ** 2 > LEAST_SEPARATION)


class Separator:
    """Separates one batch at a time. Only the nodes' relative noise levels carry over."""

    def __init__(self, nodes: int, tolerance: float) -> None:
        self._tolerance, self._levels = tolerance, np.ones(nodes)

    def separate(
        self,
        pieces: Sequence[np.ndarray],
        steering: np.ndarray,
        gains: np.ndarray,
        decorrelation: np.ndarray | None = None,
        independent: float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (B, M, T) waveforms, and which of them are `resolvable`. The others are zero.

        `pieces` are consecutive (B, t, N) samples, and the knots of the (B, K, M, N) `steering`
        are evenly spaced from their start to their end. `gains` and `decorrelation` whiten the
        noise, with a gain of zero for a masked node. `independent` is the share of the
        snapshots that are statistically independent.
        """
        probe, times = _subsample(pieces, steering.shape[2])
        hats = _hat_functions(times, steering.shape[1])
        for passes_left in reversed(range(_LEVEL_PASSES)):
            scales = gains * self._levels**-0.5
            whitened = _whiten(steering, scales, decorrelation)
            kept = resolvable(whitened)
            whitened = whitened * kept[:, None, :, None]
            gram = whitened.conj() @ whitened.mT + _as_diagonal(~kept)[:, None]
            inverse = np.linalg.inv(gram)
            zero_forcing = inverse @ whitened.conj()
            residual = _residual_power(
                _whiten(probe, scales, decorrelation), hats, whitened, zero_forcing
            )
            leverage = (zero_forcing * whitened).real.sum(axis=2).mean(axis=1)
            spare = np.where(gains > 0, np.maximum(1 - leverage, 0), 0)
            if not (passes_left and self._correct_levels(residual, spare)):
                break
        weights = zero_forcing if decorrelation is None else zero_forcing @ decorrelation
        outputs = _interpolated_outputs(pieces, (weights * scales).astype(np.complex64))

        if outputs.shape[1] == 1:
            return outputs, kept
        noise = residual.sum(axis=1) / np.maximum(spare.sum(axis=1), 1)
        prior = self._tolerance**2 * (abs(zero_forcing) ** 2 @ abs(whitened.mT) ** 2).mean(axis=1)
        combination = _combination(
            _covariance(outputs),
            noise[:, None, None] * inverse.mean(axis=1),
            np.minimum(prior, _MOST_LEAKAGE_VARIANCE),
            max(1.0, independent * outputs.shape[2]),
        )
        return combination.astype(np.complex64) @ outputs, kept

    def _correct_levels(self, residual: np.ndarray, spare: np.ndarray) -> bool:
        """`spare` is each node's share of the residual's degrees of freedom."""
        if spare.sum(axis=1).min() < _LEAST_SPARE_NODES - 0.5:
            return False
        observable = spare.min(axis=0) > 0
        levels = residual.sum(axis=0)[observable] / spare.sum(axis=0)[observable]
        if not (typical := np.median(levels)) > 0:
            return False
        ratios = levels / typical
        wrong = (ratios > _LEVEL_FACTOR) | (ratios < 1 / _LEVEL_FACTOR)
        # A node is never trusted more than the typical one, since it may be dead.
        corrected = np.maximum(self._levels[observable] * np.where(wrong, ratios, 1), 1)
        has_changed = bool((corrected != self._levels[observable]).any())
        self._levels[observable] = corrected
        return has_changed


def _combination(
    covariance: np.ndarray, noise: np.ndarray, prior: np.ndarray, snapshots: float
) -> np.ndarray:
    """(B, M, M): from the zero-forcing outputs to the waveforms. `prior` is the variance of E."""
    identity = np.eye(covariance.shape[-1])
    scale = np.maximum(_diagonal(covariance).max(axis=1), _TINY)[:, None, None]
    covariance, noise = covariance / scale, noise / scale
    unmixing, leakage = identity, np.zeros_like(covariance)
    for _ in range(_LEAKAGE_ITERATIONS):
        signal = unmixing @ (covariance - noise) @ unmixing.conj().mT
        totals = _diagonal(unmixing @ covariance @ unmixing.conj().mT)
        powers = np.maximum(_diagonal(signal), 0)[:, None, :]
        explained = leakage * powers
        cross = (signal + explained + explained.conj().mT) * (1 - identity)
        from_errors = prior * powers**2
        from_sampling = totals[:, :, None] * totals[:, None, :] / snapshots
        # A cross-covariance that neither explains belongs to correlated sources, and is kept.
        variance = np.maximum(
            from_errors + from_errors.mT + from_sampling,
            abs(cross) ** 2 / critical_value(1, _CORRELATION_SIGNIFICANCE),
        )
        leakage = cross * prior * powers / (variance + _TINY)
        unmixing = np.linalg.inv(identity + leakage)
    noise = unmixing @ noise @ unmixing.conj().mT
    powers = _diagonal(unmixing @ covariance @ unmixing.conj().mT - noise)
    precision = np.linalg.inv(_as_diagonal(np.maximum(powers, 1e-12)) + noise)
    return np.asarray(precision / _diagonal(precision)[..., None] @ unmixing)


def _interpolated_outputs(pieces: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The weights change linearly from one knot to the next."""
    bins, knots, sources, _ = weights.shape
    length = sum(piece.shape[1] for piece in pieces)
    edges = np.rint(np.linspace(0, length, knots)).astype(int).tolist()
    outputs, offset = np.empty((bins, sources, length), np.complex64), 0
    pairs = np.concatenate([weights[:, :-1], np.diff(weights, axis=1)], axis=2)
    for piece in pieces:
        for knot in range(knots - 1):
            start, stop = max(edges[knot], offset), min(edges[knot + 1], offset + piece.shape[1])
            if start >= stop:
                continue
            both = _finite_product(piece[:, start - offset : stop - offset], pairs[:, knot])
            progress = np.arange(start - edges[knot], stop - edges[knot], dtype=np.float32)
            progress /= edges[knot + 1] - edges[knot]
            part = np.multiply(both[:, sources:], progress, out=outputs[..., start:stop])
            part += both[:, :sources]
        offset += piece.shape[1]
    return outputs


def _finite_product(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A sample that is NaN or infinite counts as zero."""
    with np.errstate(all="ignore"):
        product = weights @ samples.mT
        if not np.isfinite(product.view(np.float32)).all():
            product = _finite(weights @ _finite(samples).mT)
    return np.asarray(product)


def _subsample(pieces: Sequence[np.ndarray], sources: int) -> tuple[np.ndarray, np.ndarray]:
    """Enough snapshots to estimate the noise from, and their times from 0 to 1."""
    starts = np.cumsum([0, *(piece.shape[1] for piece in pieces)])
    count = min(starts[-1], max(_NOISE_SNAPSHOTS // len(pieces[0]), 8 * sources))
    rows = np.arange(count) * starts[-1] // count
    cuts = np.searchsorted(rows, starts)
    chosen = [piece[:, rows[cuts[n] : cuts[n + 1]] - starts[n]] for n, piece in enumerate(pieces)]
    return _finite(np.concatenate(chosen, axis=1)), rows / starts[-1]


def _hat_functions(times: np.ndarray, knots: int) -> np.ndarray:
    """(T, K): each knot's weight in a linear interpolation."""
    return np.maximum(1 - abs(times[:, None] * (knots - 1) - np.arange(knots)), 0)


def _residual_power(
    samples: np.ndarray, hats: np.ndarray, steering: np.ndarray, zero_forcing: np.ndarray
) -> np.ndarray:
    """(B, N): what is left at each node without the sources and their steering errors."""
    bins, knots, sources, nodes = steering.shape
    count = len(hats)
    at_knots = (samples @ zero_forcing.reshape(bins, -1, nodes).mT).reshape(bins, count, knots, -1)
    outputs = (at_knots * hats[..., None]).sum(axis=2)
    spread = (outputs[:, :, None] * hats[..., None]).reshape(bins, count, -1)
    residual = samples - spread @ steering.reshape(bins, -1, nodes)
    # The constant takes up the receivers' DC offsets.
    basis = np.linalg.qr(np.concatenate([outputs, np.ones((bins, count, 1))], axis=2)).Q
    explained = basis.conj().mT @ residual
    powers = np.vecdot(residual.mT, residual.mT) - np.vecdot(explained.mT, explained.mT)
    return np.asarray(np.maximum(powers.real, 0) / max(count - sources - 1, 1))


def _covariance(outputs: np.ndarray) -> np.ndarray:
    """About the mean, since the receivers' DC offsets are correlated between the outputs."""
    wide = outputs.astype(complex)
    wide -= wide.mean(axis=2, keepdims=True)
    return np.asarray(wide @ wide.conj().mT / wide.shape[2])


def _whiten(rows: np.ndarray, gains: np.ndarray, decorrelation: np.ndarray | None) -> np.ndarray:
    return rows * gains if decorrelation is None else rows * gains @ decorrelation.T


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=-2, axis2=-1).real


def _as_diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])
