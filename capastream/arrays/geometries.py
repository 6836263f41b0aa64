"""Continuous apertures and discrete arrays."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.array import MAX_NODES, Array, Noise, check_node_count, check_span
from capastream.errors import InputError

log = logging.getLogger(__name__)


class Aperture(Array):
    """A continuous aperture: a rectangle in the XY plane, sampled at Gauss-Legendre nodes.

    Node (ix, iy) is channel `ix * Ky + iy`, with both coordinates ascending.

    Parameters
    ----------
    size : (float, float)
        Along x and y, in metres.
    wavelength : float or None
        In metres. Real samples need none.
    order : int or (int, int), optional
        The nodes along each side. By default, the fewest that do not alias.
    noise : "field" or "receiver"
        A variance of σ²/w at a node of area w, or of σ² at every node.
    **more
        As for `DiscreteArray`, which lists the attributes too.

    Examples
    --------
    >>> aperture = cs.Aperture(size=(1.0, 1.0), wavelength=0.1)
    >>> aperture.order, aperture.steering(30, 45).shape
    ((36, 36), (1296,))
    """

    def __init__(
        self,
        size: tuple[float, float],
        wavelength: float | None,
        order: int | tuple[int, int] | None = None,
        noise: Noise = "field",
        **more: Any,
    ) -> None:
        if len(size) != 2 or not all(0 < side < math.inf for side in size):
            raise InputError(f"the aperture's size must be two positive lengths, not {size}")
        if wavelength is None and order is None:
            raise InputError("an aperture with no frequency needs its `order`")
        reference = max(size) if wavelength is None else wavelength
        check_span(max(size), reference)
        self.size = (float(size[0]), float(size[1]))
        orders = np.ravel(
            [_order_needed(side / reference) for side in size] if order is None else order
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
    """Antennas at known places.

    Parameters
    ----------
    positions : array, (nodes, 2 or 3)
        Rows of (x, y) or (x, y, z) in metres, in channel order.
    wavelength : float or None
        In metres. Real samples need none.
    noise : "receiver" or "field"
        These are alike here: a variance of σ² at every node.
    **more
        Any of the keywords below.
    speed : float
        Of the wave, in m/s. By default, of light.
    heading_deg : float, optional
        The compass bearing of +x, which gives results a `bearing_deg`.
    heading_std_deg : float, optional
        How far that may be off. A `Locator` assumes 2°.
    name : str, optional
        The station's.
    latitude_deg, longitude_deg, altitude_m : float, optional
        Where it stands, on WGS 84.
    retune : bool
        Whether a frequency that the input states replaces this one.
    conditioning : Conditioning
    response : ResponseTable or function, optional
        For directional or coupled antennas. A function takes K azimuths and K elevations in
        degrees, and returns the (K, nodes) complex responses.
    noise_covariance : array, (nodes,) or (nodes, nodes), optional
        Each node's noise variance, or E[n nᴴ], in units of σ².
    noise_snapshots : float, optional
        How many independent snapshots that was measured from, so that its error is allowed for.
    elevation_deg : (float, float), optional
        The lowest and highest elevation to search. (0, 0) is for transmitters on the ground.
    tolerance : float
        The rms error of a node's response that is allowed for, as a ratio. The default, 0.1, is
        4° of phase with 0.6 dB of gain.

    Attributes
    ----------
    positions : array, (nodes, 3)
        In metres.
    nodes : int
    weights : array, (nodes,)
        The area that each node stands for, in m²; 1 for an antenna.
    frequency : float
        In Hz.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, radius=0.25), wavelength=0.7, heading_deg=90)
    >>> ring.nodes, round(ring.frequency / 1e6)
    (5, 428)
    """

    def __init__(
        self, positions: ArrayLike, wavelength: float | None, noise: Noise = "receiver", **more: Any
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
