"""The faults of a real front end, for the emulator."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from capastream.errors import InputError


class Impairments(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The faults of an emulated front end, in the order applied. Errors are uniform within ± their
    size. Behind a combiner they are its chains' faults.

    Parameters
    ----------
    seed : int
        Apart from the scene's, so that one front end can be shown many scenes.
    uneven_noise_db, gain_error_db, phase_error_deg : float
        How much the nodes differ.
    dc_offset : float
        The size of each node's offset, whose phase is random.
    dead, clipped : list of int
        Nodes that give zero, and nodes whose I and Q stop at ± `clip_level`.
    quantum : float
        One step of a converter that rounds down, which leaves an offset common to all nodes.
    conjugate : bool
    channel_map : list of int
        The output channel of each node.
    """

    seed: int = 0
    uneven_noise_db: float = 0.0
    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    dc_offset: float = 0.0
    dead: Sequence[int] = ()
    clipped: Sequence[int] = ()
    clip_level: float = 0.5
    quantum: float = 0.0
    conjugate: bool = False
    channel_map: Sequence[int] = ()

    def check(self, nodes: int) -> None:
        sizes = self.uneven_noise_db, self.gain_error_db, self.phase_error_deg, self.dc_offset
        if not all(
            0 <= size < math.inf for size in (*sizes, self.clip_level, self.quantum, self.seed)
        ):
            raise InputError("impairments must be zero or positive")
        if not all(0 <= node < nodes for node in (*self.dead, *self.clipped)):
            raise InputError(f"dead and clipped must list nodes from 0 to {nodes - 1}")
        if self.channel_map and sorted(self.channel_map) != list(range(nodes)):
            raise InputError(f"channel_map must list each of 0 to {nodes - 1} once")


class Receiver:
    """One draw of a front end with these faults."""

    def __init__(self, faults: Impairments, nodes: int) -> None:
        self._faults = faults
        noise, gain, phase, offset = np.random.default_rng(faults.seed).uniform(-1, 1, (4, nodes))
        self.noise_levels = 10 ** (noise * faults.uneven_noise_db / 20)
        turns = np.exp(1j * np.radians(phase * faults.phase_error_deg))
        self.gains = (10 ** (gain * faults.gain_error_db / 20) * turns).astype(np.complex64)
        self._offsets = (faults.dc_offset * np.exp(1j * np.pi * offset)).astype(np.complex64)

    def apply(self, samples: np.ndarray) -> np.ndarray:
        faults = self._faults
        samples = samples * self.gains + self._offsets
        samples[:, list(faults.dead)] = 0
        parts, clipped = samples.view(np.float32).reshape(*samples.shape, 2), list(faults.clipped)
        parts[:, clipped] = parts[:, clipped].clip(-faults.clip_level, faults.clip_level)
        if faults.quantum:
            parts[:] = np.floor(parts / faults.quantum) * faults.quantum
        if faults.conjugate:
            samples = samples.conj()
        return (
            samples.take(np.argsort(faults.channel_map), axis=1) if faults.channel_map else samples
        )
