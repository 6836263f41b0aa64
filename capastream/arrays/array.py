"""Continuous apertures and discrete arrays."""

import copy
import logging
import math
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.conditioning import Conditioning
from capastream.arrays.directions import unit_vectors
from capastream.arrays.sky import Sky
from capastream.errors import InputError

log = logging.getLogger(__name__)

Noise = Literal["field", "receiver"]
SPEED_OF_LIGHT = 299_792_458.0
MAX_NODES = 65_536
_SPAN_WAVELENGTHS = (0.01, 1000.0)


class Array:
    """Nodes in channel order, the wavelength they listen at, and their noise model."""

    grid: tuple[int, int] | None = None
    """(Kx, Ky) where the nodes form a product grid, which makes scans separable."""

    def __init__(
        self,
        positions: np.ndarray,
        weights: np.ndarray,
        wavelength: float,
        noise: Noise,
        *,
        speed: float = SPEED_OF_LIGHT,
        heading_deg: float | None = None,
        retune: bool = True,
        conditioning: Conditioning = Conditioning(),  # noqa: B008
    ) -> None:
        self.positions = positions
        """(nodes, 3), in metres."""
        self.weights = weights
        """The area that each node stands for."""
        self.wavelength, self.speed, self.noise = float(wavelength), float(speed), noise
        self.heading_deg = heading_deg
        """The compass bearing of the +x axis."""
        self.retune = retune
        """Whether the frequency that an input states takes the place of this one."""
        self.conditioning = conditioning
        self._check()

    def _check(self) -> None:
        if self.noise not in ("field", "receiver"):
            raise InputError(f"noise cannot be {self.noise!r}; use 'field' or 'receiver'")
        if not (0 < self.speed < math.inf and math.isfinite(self.heading_deg or 0)):
            raise InputError("speed must be positive, and heading_deg finite")
        _check_span(float(np.ptp(self.positions, axis=0).max()), self.wavelength)
        self.conditioning.check(self.nodes)

    def replace(self, **changes: Any) -> Self:
        """A copy with another wavelength, heading or conditioning."""
        other = copy.copy(self)
        vars(other).pop("sky", None)
        vars(other).update(changes)
        other._check()
        return other

    @property
    def channels(self) -> int:
        """How many channels its input has."""
        return self.conditioning.input_channels(self.nodes)

    @property
    def frequency(self) -> float:
        return self.speed / self.wavelength

    @property
    def nodes(self) -> int:
        return len(self.positions)

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength

    @cached_property
    def whitening(self) -> np.ndarray:
        """The factor for each node that makes its noise variance σ²."""
        return np.sqrt(self.weights) if self.noise == "field" else np.ones(self.nodes)

    @cached_property
    def sky(self) -> Sky:
        return Sky(self.positions, self.whitening**2, self.wavenumber, self.heading_deg)

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
        """The plain field (..., nodes) of a unit plane wave from each direction."""
        paths = unit_vectors(azimuth_deg, elevation_deg) @ self.positions.T
        return np.exp(1j * self.wavenumber * paths)

    def check_channels(self, channels: int) -> None:
        if channels != self.channels:
            expected = (
                f"{self.nodes} nodes"
                if self.channels == self.nodes
                else f"{self.channels} channels"
            )
            raise InputError(
                f"the data has {channels} channels but the array has {expected}; "
                "use the array file that matches it, with data shaped (snapshots, nodes)"
            )


class Aperture(Array):
    """A rectangle of `size` metres in the XY plane, sampled at Gauss-Legendre nodes.

    Node (ix, iy) is channel `ix * Ky + iy`. `order` defaults to the least that does not alias.
    """

    def __init__(
        self,
        size: tuple[float, float],
        wavelength: float,
        order: int | tuple[int, int] | None = None,
        noise: Noise = "field",
        **more: Any,
    ) -> None:
        if len(size) != 2 or not all(0 < side < math.inf for side in size):
            raise InputError(f"the aperture's size must be two positive lengths, not {size}")
        _check_span(max(size), wavelength)
        self.size = (float(size[0]), float(size[1]))
        orders = np.ravel(
            [_order_needed(side / wavelength) for side in size] if order is None else order
        )
        if len(orders) not in (1, 2) or not all(2 <= k <= MAX_NODES and k % 1 == 0 for k in orders):
            raise InputError(f"order must be one or two whole numbers from 2 up, not {order}")
        self.order = self.grid = (int(orders[0]), int(orders[-1]))
        check_node_count(math.prod(self.order))
        (x, x_weights), (y, y_weights) = map(_gauss_legendre, self.order, self.size)
        positions = np.stack(np.broadcast_arrays(x[:, None], y, 0.0), axis=-1).reshape(-1, 3)
        super().__init__(
            positions, np.outer(x_weights, y_weights).ravel(), wavelength, noise, **more
        )

    @property
    def order_needed(self) -> tuple[int, ...]:
        return tuple(_order_needed(side / self.wavelength) for side in self.size)

    def warn_if_aliased(self) -> None:
        if any(have < need for have, need in zip(self.order, self.order_needed, strict=True)):
            log.warning(
                "order %d × %d aliases on this aperture, so a source near the horizon can raise "
                "a ghost; order %d × %d is needed to avoid that",
                *self.order,
                *self.order_needed,
            )


class DiscreteArray(Array):
    """Antennas at `positions`: rows of (x, y) or (x, y, z) in metres, in channel order."""

    def __init__(
        self, positions: ArrayLike, wavelength: float, noise: Noise = "receiver", **more: Any
    ) -> None:
        try:
            table = np.array(positions, dtype=float)
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.ndim != 2 or table.shape[1] not in (2, 3) or not np.isfinite(table).all():
            raise InputError("positions must be rows of finite [x, y], or all of [x, y, z]")
        check_node_count(len(table))
        table = np.pad(table, ((0, 0), (0, 3 - table.shape[1])))
        self.grid = _product_grid(table)
        super().__init__(table, np.ones(len(table)), wavelength, noise, **more)


def _product_grid(positions: np.ndarray) -> tuple[int, int] | None:
    """The shape of level positions that run through every y for each x in turn."""
    columns = int(np.argmax(positions[:, 0] != positions[0, 0]))
    if columns < 2 or len(positions) % columns or positions[:, 2].any():
        return None
    x, y, _ = positions.T.reshape(3, -1, columns)
    return x.shape if (x == x[:, :1]).all() and (y == y[0]).all() else None


def _order_needed(wavelengths: float) -> int:
    """πL/λ + 5, or the little more that keeps a long aperture's beam pattern right to 1 %."""
    return math.ceil(math.pi * wavelengths + max(4.5, 1.95 * wavelengths ** (1 / 3)))


def _gauss_legendre(order: int, length: float) -> tuple[np.ndarray, np.ndarray]:
    roots, weights = np.polynomial.legendre.leggauss(order)
    return roots * length / 2, weights * length / 2


def check_node_count(nodes: int) -> None:
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"an array needs 2 to {MAX_NODES} nodes, and this one has {nodes}")


def _check_span(span: float, wavelength: float) -> None:
    if not 0 < wavelength < math.inf:
        raise InputError(f"the wavelength must be a positive number of metres, not {wavelength}")
    if not _SPAN_WAVELENGTHS[0] <= span / wavelength <= _SPAN_WAVELENGTHS[1]:
        raise InputError(
            f"the array spans {span:g} m, which is {span / wavelength:.3g} wavelengths of "
            f"{wavelength:.6g} m; give frequency in Hz (not MHz), lengths in metres, "
            "and `speed` for waves other than radio"
        )
