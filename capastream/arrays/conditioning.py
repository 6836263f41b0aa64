"""What must be done to a front end's channels to get the plain field at the nodes."""

import math

import msgspec
import numpy as np

from capastream.errors import InputError


class Selection(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The part of the band to keep, `offset_hz` from its centre."""

    bandwidth_hz: float
    offset_hz: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.bandwidth_hz < math.inf and math.isfinite(self.offset_hz)):
            raise InputError("bandwidth_hz must be positive, and offset_hz finite")


class Conditioning(msgspec.Struct, frozen=True, kw_only=True):
    """What turns a front end's channels into the plain field at the nodes, in the order applied.

    Parameters
    ----------
    channel_map : tuple of int
        The input channel of each node, counted from 0.
    channels : int, optional
        How many channels the input has, if the map leaves its last ones out.
    conjugate : bool
        For a front end that swaps I and Q.
    mask : tuple of int
        Nodes to leave out.
    gains : tuple of (real, imaginary)
        Each node's calibrated gain, to divide by. Zero masks the node.
    delays : tuple of float
        Each node's calibrated delay in seconds, to take out.
    calibrated_hz : (float, float), optional
        The lowest and highest frequency at which those hold.
    select
        The frequency channel that an array file selects. In a script, use a `ChannelSelector`.
    """

    channel_map: tuple[int, ...] = ()
    channels: int | None = None
    conjugate: bool = False
    mask: tuple[int, ...] = ()
    gains: tuple[tuple[float, float], ...] = ()
    delays: tuple[float, ...] = ()
    calibrated_hz: tuple[float, float] | None = None
    select: Selection | None = None

    def input_channels(self, nodes: int) -> int:
        return self.channels or max(self.channel_map, default=nodes - 1) + 1

    def check(self, nodes: int, unit: str = "nodes") -> None:
        """Behind a combiner, the `unit` is "chains", and all of this applies to those."""
        order, channels = self.channel_map, self.input_channels(nodes)
        if order and not (
            len(set(order)) == len(order) == nodes and 0 <= min(order) <= max(order) < channels
        ):
            raise InputError(
                f"channel_map must name a different input channel, counted from 0, for each of "
                f"the {nodes} {unit}"
            )
        if not order and channels != nodes:
            raise InputError(f"{channels} channels for {nodes} {unit} need a channel_map")
        if not all(0 <= node < nodes for node in self.mask):
            raise InputError(f"mask must list {unit} from 0 to {nodes - 1}")
        if self.gains and (len(self.gains) != nodes or not np.isfinite(self.gains).all()):
            raise InputError(
                f"the calibration has {len(self.gains)} gains, and this array needs {nodes} "
                "finite ones; calibrate it again"
            )
        if self.delays and (len(self.delays) != nodes or not np.isfinite(self.delays).all()):
            raise InputError(f"the calibration must give each of {nodes} nodes a finite delay")
        if nodes - len(self.masked()) < min(nodes, 2):
            raise InputError(f"the mask leaves fewer than {min(nodes, 2)} {unit}")

    def masked(self) -> list[int]:
        return sorted(
            {*self.mask, *(node for node, gain in enumerate(self.gains) if not any(gain))}
        )

    def corrections(self) -> np.ndarray | None:
        if not self.gains:
            return None
        gains = np.array(self.gains) @ [1, 1j]
        return np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0)
