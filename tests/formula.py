"""The signal model written out afresh, so that no error is shared with the package."""

from dataclasses import dataclass

import numpy as np

ONE_TARGET = [(141.34, 66.88)]
TWO_TARGETS = [(-63.43, 7.64), (14.04, 4.16)]


def direction(azimuth, elevation):
    a, e = np.radians(azimuth), np.radians(elevation)
    return np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])


def from_cosines(u, v):
    return np.degrees(np.arctan2(v, u)), np.degrees(np.arccos(np.hypot(u, v)))


def apart(first, second):
    return np.degrees(2 * np.arcsin(np.linalg.norm(direction(*first) - direction(*second)) / 2))


def gaussian(random, rows, columns):
    parts = random.standard_normal((rows, 2 * columns), dtype=np.float32)
    return parts.view(np.complex64) * np.float32(np.sqrt(0.5))


@dataclass
class Model:
    positions: np.ndarray
    noise_variances: np.ndarray
    wavelength: float

    @classmethod
    def aperture(cls, size=(1, 1), order=(30, 30), noise="field", wavelength=0.1):
        (x, wx), (y, wy) = (np.polynomial.legendre.leggauss(k) for k in order)
        positions = [(a * size[0] / 2, b * size[1] / 2, 0) for a in x for b in y]
        weights = np.array([a * b * size[0] * size[1] / 4 for a in wx for b in wy])
        return cls(np.array(positions), 1 / weights if noise == "field" else weights**0, wavelength)

    @classmethod
    def discrete(cls, positions, wavelength=1.0):
        positions = np.array([[*row, 0][:3] for row in positions], float)
        return cls(positions, np.ones(len(positions)), wavelength)

    def steering(self, sources):
        directions = np.array([direction(*source) for source in sources]).reshape(-1, 3)
        return np.exp(2j * np.pi / self.wavelength * directions @ self.positions.T)

    def spherical(self, source, metres):
        paths = np.linalg.norm(metres * direction(*source) - self.positions, axis=1)
        return metres / paths * np.exp(2j * np.pi * (metres - paths) / self.wavelength)

    def rays(self, random, directions, count):
        """Noise of power 1 at each node, in equal parts from these (azimuth, elevation)."""
        waves = self.steering(directions)
        values, axes = np.linalg.eigh(waves.T @ waves.conj() / len(waves))
        return gaussian(random, count, len(values)) @ (axes * np.sqrt(np.maximum(values, 0))).T

    def snapshots(self, random, sources, count, noise_power=1e-3, mixing=None, uneven_db=0):
        mixing = np.eye(len(sources)) if mixing is None else np.array(mixing)
        signals = gaussian(random, count, mixing.shape[1]) @ mixing.T
        levels = 10 ** (random.uniform(-uneven_db, uneven_db, len(self.positions)) / 10)
        noise = gaussian(random, count, len(self.positions))
        noise *= np.sqrt(noise_power * self.noise_variances * levels).astype(np.float32)
        return signals.astype(np.complex64) @ self.steering(sources).astype(np.complex64) + noise

    def variances(self, sources, count, noise_power=1e-3, mixing=None, known=False):
        """(sources, 2) in deg², from the whole Fisher matrix by finite differences."""
        mixing = np.eye(len(sources)) if mixing is None else np.array(mixing)
        signals = np.sqrt(count) * mixing.T
        white = 1 / np.sqrt(self.noise_variances)
        columns = []
        for step in 1e-5 * np.eye(2 * len(sources)).reshape(-1, len(sources), 2):
            change = self.steering(sources + step) - self.steering(sources - step)
            columns.append(signals @ (change * white) / 2e-5)
        for row in self.steering(sources) * white if not known else ():
            columns += [np.outer(unit, row) * k for unit in np.eye(len(signals)) for k in (1, 1j)]
        jacobian = np.reshape(columns, (len(columns), -1))
        information = 2 / noise_power * (jacobian.conj() @ jacobian.T).real
        return np.diag(np.linalg.inv(information))[: 2 * len(sources)].reshape(-1, 2)


def combined(model, field, patterns, dwell, first=0):
    """What chains with these (P, K, N) `patterns` make of the `field` on an aperture."""
    places = (first + np.arange(len(field))) // dwell % len(patterns)
    outputs = np.empty((len(field), patterns.shape[1]), np.complex64)
    for place in np.unique(places):
        outputs[places == place] = (
            field[places == place] @ (patterns[place] / model.noise_variances).T
        )
    return outputs


def stochastic_variances(model, sources, powers, noise_power, mixings, counts):
    """(sources, 2) in deg², by finite differences of each mixing's covariance.

    The sources' covariance and the noise power are unknown too.
    """
    size = len(sources)

    def covariance(x, mixing):
        waves = model.steering(x[: 2 * size].reshape(-1, 2)) @ mixing.T
        parts = x[2 * size : -1].reshape(size, size)
        between = (parts + parts.T) / 2 + 0.5j * (parts - parts.T)
        noise = mixing * model.noise_variances @ mixing.conj().T
        return waves.T @ between @ waves.conj() + x[-1] * noise_power * noise

    truth = np.r_[np.ravel(sources), (np.real(powers) + np.imag(powers)).ravel(), 1]
    information = 0
    for mixing, count in zip(mixings, counts, strict=True):
        changes = [
            (covariance(truth + step, mixing) - covariance(truth - step, mixing)) / 2e-5
            for step in 1e-5 * np.eye(len(truth))
        ]
        scaled = np.linalg.solve(covariance(truth, mixing), changes)
        information += count * np.einsum("iab,jba->ij", scaled, scaled).real
    return np.diag(np.linalg.inv(information))[: 2 * size].reshape(-1, 2)


def angles(found):
    """(azimuth, elevation) of a detection or track, as an object or as JSON."""
    if isinstance(found, dict):
        return found["azimuth_deg"], found["elevation_deg"]
    return found.azimuth_deg, found.elevation_deg


def nearest(found, source):
    return min(found, key=lambda each: apart(angles(each), source))


def errors(found, sources):
    """(sources, 2): the azimuth and elevation error of the nearest of `found`."""
    differences = [np.subtract(angles(nearest(found, source)), source) for source in sources]
    return (np.array(differences) + 180) % 360 - 180


def worst_miss(found, sources):
    return max(apart(angles(nearest(found, source)), source) for source in sources)


def even_sky(count, lowest=-90, highest=90):
    """(azimuth, elevation) on a spiral that gives each the same solid angle."""
    heights = np.linspace(*np.sin(np.radians([lowest, highest])), count)
    return np.c_[137.50776 * np.arange(count), np.degrees(np.arcsin(heights))]


def channel_errors(random, nodes, db=0.5, degrees=3):
    turns = np.radians(random.normal(0, degrees, nodes))
    return 10 ** (random.normal(0, db, nodes) / 20) * np.exp(1j * turns)
