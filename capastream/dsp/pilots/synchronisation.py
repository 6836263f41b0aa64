"""Finds and follows each pilot's start and carrier offset."""

import numpy as np
import scipy

from capastream.dsp.common.significance import critical_value
from capastream.dsp.pilots.segments import Interference, Lock, Segments, regression

_LAGS = 16
_CANDIDATES = 3
_OVERSAMPLING = 4
# Peaks within this share of the highest are alike, as those of pilots that are shifts of each other
# are. The one with the least shift is then taken.
_TIE = 0.9
_MAX_STEPS = 8
_SETTLED = 0.01


class Synchroniser:
    """Give it a stream's windows in order. A pilot that is not found keeps its last lock, which at
    first is a start at snapshot 0 with no offset, so that it can still be sought coherently."""

    def __init__(self, pilots: np.ndarray) -> None:
        self._periods, self.spectra = pilots.T, np.fft.fft(pilots.T)
        self.locks = [Lock()] * pilots.shape[1]
        self.offset_stds: dict[int, float] = {}
        """Of the pilots that were found in the last window."""

    @property
    def found(self) -> dict[int, Lock]:
        return {pilot: self.locks[pilot] for pilot in self.offset_stds}

    def update(self, segments: Segments, false_alarm: float) -> None:
        searched = self.spectra.size * 2 * segments.rows.shape[1]
        threshold = critical_value(segments.samples[:, 0].size, false_alarm / searched)
        locks, stds = self._refined(segments, self.found)
        for pilot in list(locks):
            if self._statistic(segments, locks, pilot) < threshold:
                del locks[pilot], stds[pilot]
        while len(locks) < len(self.locks):
            pilot, lock = self._strongest(segments, locks)
            if self._statistic(segments, locks | {pilot: lock}, pilot) < threshold:
                break
            locks, stds = self._refined(segments, locks | {pilot: lock})
        self.offset_stds = stds
        for pilot, lock in locks.items():
            self.locks[pilot] = lock

    def _statistic(self, segments: Segments, locks: dict[int, Lock], pilot: int) -> float:
        """Its channel vectors' whitened energy, which is gamma distributed if it is absent."""
        waveforms, place = segments.waveforms(self.spectra, locks), list(locks).index(pilot)
        without = regression(np.delete(waveforms, place, axis=2), segments.samples).residual
        filters, energies, residual = regression(waveforms, segments.samples)
        interference = Interference.of(without, segments.counts - len(locks) + 1)
        shifted = segments.shifted(self.spectra[pilot], locks[pilot])
        channels = filters[:, place, None] @ segments.samples
        channels = interference.seen_by(shifted, residual).whitened(channels)[:, 0]
        return float(energies[:, place] @ np.vecdot(channels, channels).real)

    def _strongest(self, segments: Segments, locks: dict[int, Lock]) -> tuple[int, Lock]:
        """Of the pilots that have no lock, in what the others leave."""
        residual = regression(segments.waveforms(self.spectra, locks), segments.samples).residual
        residual = Interference.of(residual, segments.counts - len(locks)).whitened(residual)
        length, period = residual.shape[1], self._periods.shape[1]
        size, peaks = scipy.fft.next_fast_len(_OVERSAMPLING * length), []
        products = _lag_products(residual, segments.indices(period), period)
        for pilot in sorted(set(range(len(self.locks))) - locks.keys()):
            delays = _likeliest_delays(products, self._periods[pilot])
            for delay in {0, round(self.locks[pilot].delay) % period, *delays}:
                known = self._periods[pilot][(segments.indices(period) - delay) % period]
                energies = (abs(known) ** 2 * (segments.rows >= 0)).sum(axis=1) + 1e-9 * length
                despread = residual * (known.conj() / np.sqrt(energies)[:, None])[..., None]
                powers = (abs(scipy.fft.fft(despread, size, axis=1)) ** 2).sum(axis=(0, 2))
                offset = float(np.fft.fftfreq(size)[powers.argmax()])
                shift = min(delay, period - delay) + abs(offset) * period
                peaks.append((float(powers.max()), shift, pilot, Lock(delay, offset)))
        highest = max(peak[0] for peak in peaks)
        return min(peak[1:] for peak in peaks if peak[0] >= _TIE * highest)[1:]

    def _refined(
        self, segments: Segments, locks: dict[int, Lock]
    ) -> tuple[dict[int, Lock], dict[int, float]]:
        """By Gauss-Newton steps, with the channels projected out; and the offsets' errors."""
        if not locks:
            return {}, {}
        length = segments.rows.shape[1]
        rates = self.spectra * (-2j * np.pi * np.fft.fftfreq(self.spectra.shape[1]))
        longest = np.repeat([0.5, 0.25 / length], len(locks))
        for _ in range(_MAX_STEPS):
            waveforms = segments.waveforms(self.spectra, locks)
            filters, _, residual = regression(waveforms, segments.samples)
            interference = Interference.of(residual, segments.counts - len(locks))
            channels = np.tile(interference.whitened(filters @ segments.samples), (1, 2, 1))
            by_offset = waveforms * (2j * np.pi * segments.rows)[..., None]
            slopes = np.concatenate([segments.waveforms(rates, locks), by_offset], axis=2)
            slopes = (slopes - waveforms @ (filters @ slopes)) * longest
            curvature = 2 * (slopes.conj().mT @ slopes * (channels.conj() @ channels.mT)).real
            errors = slopes.conj().mT @ interference.whitened(residual)
            scores = 2 * np.vecdot(channels, errors).real.sum(axis=0)
            # The prior holds what the data leave open, such as the start of a plain carrier.
            covariance = np.linalg.inv(curvature.sum(axis=0) + np.eye(len(longest)))
            steps = covariance @ scores
            changes = (steps.clip(-1, 1) * longest).reshape(2, -1).T.tolist()
            locks = {
                pilot: Lock(lock.delay + later, lock.offset + higher)
                for (pilot, lock), (later, higher) in zip(locks.items(), changes, strict=True)
            }
            if steps @ scores < _SETTLED:
                break
        stds = (np.sqrt(covariance.diagonal()) * longest)[len(locks) :]
        return locks, dict(zip(locks, stds.tolist(), strict=True))


def _lag_products(samples: np.ndarray, indices: np.ndarray, period: int) -> list[np.ndarray]:
    """For each lag, the spectrum of y(t − lag)ᴴ y(t) folded over the pilots' period.

    Neither a carrier offset nor a change of pattern alters more than its phase.
    """
    spectra = []
    for lag in range(1, min(_LAGS + 1, samples.shape[1])):
        products, places = np.vecdot(samples[:, :-lag], samples[:, lag:]), indices[:, lag:].ravel()
        real, imaginary = (
            np.bincount(places, part.ravel(), period) for part in (products.real, products.imag)
        )
        spectra.append(scipy.fft.fft(real + 1j * imaginary))
    return spectra


def _likeliest_delays(products: list[np.ndarray], period: np.ndarray) -> list[int]:
    scores = np.zeros(len(period))
    for lag, spectrum in enumerate(products, start=1):
        matched = spectrum * scipy.fft.fft(period * np.roll(period, lag).conj()).conj()
        matched[0] = 0  # Any narrow signal has a constant product.
        powers = abs(scipy.fft.ifft(matched)) ** 2
        scores += powers / (powers.mean() + 1e-300)
    return list(np.argsort(-scores, kind="stable")[:_CANDIDATES].tolist())
