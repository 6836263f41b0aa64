"""The messages between the accumulator and the scanner. Their fields are internal."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from capastream.arrays.combiner import Recipe
from capastream.arrays.station import Position
from capastream.blocks.messages import Stream, Timed, Update
from capastream.dsp.common.results import Detection
from capastream.dsp.covariance.window import Window
from capastream.dsp.covariance.window_storage import outer_sum
from capastream.dsp.manifold.manifold import unit_rows
from capastream.dsp.subspace.eigensolver import whitened
from capastream.dsp.subspace.subspace import Subspace
from capastream.errors import InputError

# The `input_options` of our own blocks.
PARTIAL_WINDOWS, STEERED_BEAMS = "partial_windows", "steered_beams"


class Windowed(Timed, frozen=True, kw_only=True):
    stream: Stream
    time_ns: int
    """The time of the window's end."""
    positions: list[Position] = []
    dead_nodes: list[int] = []
    clipping_nodes: list[int] = []
    pattern: Recipe | None = None

    @property
    def _data(self) -> Window | Subspace:
        raise NotImplementedError

    @property
    def start(self) -> int:
        return self._data.edges[0]

    @property
    def stop(self) -> int:
        return self._data.edges[-1]

    @property
    def flags(self) -> list[str]:
        return self._data.flags

    def to_update(self, detections: Iterable[Detection]) -> Update:
        """The `Update` that reports these detections for this window."""
        return Update(
            origin=self.origin,
            stream=self.stream,
            time_ns=self.time_ns,
            arrived_ns=self.arrived_ns,
            start=self.start,
            stop=self.stop,
            flags=self.flags,
            tags=self.tags,
            detections=list(detections),
            station=self.stream.array.station(moving=bool(self.positions)),
            positions=self.positions,
            dead_nodes=self.dead_nodes,
            clipping_nodes=self.clipping_nodes,
            pattern=self.pattern,
        )


class Kernel(Windowed, frozen=True, kw_only=True, tag="kernel"):
    """One window of snapshots, as the accumulator passes it on.

    Attributes
    ----------
    stream : Stream
    start, stop : int
        The window, in snapshot indices; `stop` is exclusive.
    time_ns : int
        The time of `stop`, in nanoseconds.
    flags : list of str
    tags : list of Tag
        As for an `Update`.
    masked : list of int
        The nodes to leave out.
    dead_nodes, clipping_nodes : list of int
        As for an `Update`. Dead nodes are found only by later blocks.
    positions, pattern
        Internal, for a station that moves and for a combiner.

    `covariance()` reads it, and `to_update(detections)` makes a scanner's result of it.
    """

    window: Window

    @property
    def items(self) -> int:
        return int(not self.window.partial)

    @property
    def _data(self) -> Window:
        return self.window

    @property
    def masked(self) -> list[int]:
        return self.window.masked

    def covariance(self) -> np.ndarray:
        """(nodes, nodes): the mean x xᴴ of the plain field, over the window's good snapshots."""
        window = self.window
        self.stream.array.check_no_combiner("the covariance of the field")
        if window.form == "covariance":
            total = window.matrix.sum(axis=0)
        elif window.whole is not None:
            total = outer_sum(window.whole)
        elif window.form == "kernel" or (window.previous_stop or 0) <= window.start:
            total = outer_sum(window.snapshots)
        else:
            raise InputError(
                "for a large array a window holds only its new snapshots; to read each one's "
                'covariance, use KernelAccumulator(form="covariance")'
            )
        return total / max(1, sum(window.counts))


class Eigenfunctions(Windowed, frozen=True, kw_only=True, tag="eigenfunctions"):
    """One window's signal subspace, after whitening.

    Attributes
    ----------
    vectors : complex array, (count, nodes)
        The eigenfunctions at the nodes, as orthonormal rows, strongest first: those above the
        noise, or as many as the number of sources if that was given.
    eigenvalues : array, (count,)
    noise_power : float
        What an eigenvalue of noise alone would be.
    stream, start, stop, time_ns, flags, tags, dead_nodes, clipping_nodes, positions, pattern
        As for a `Kernel`.

    `steering(azimuth_deg, elevation_deg)` gives vectors to compare them with, and
    `to_update(detections)` makes a scanner's result.
    """

    subspace: Subspace

    @property
    def items(self) -> int:
        return int(not self.subspace.partial)

    @property
    def _data(self) -> Subspace:
        return self.subspace

    @property
    def vectors(self) -> np.ndarray:
        subspace = self.subspace
        if subspace.looks is not None:
            raise InputError(
                "behind a combiner, or with pilots, there are no eigenfunctions to read"
            )
        if not len(subspace.ranks):
            return np.empty((0, self.stream.array.nodes), complex)
        return np.asarray(subspace.vectors[0, : subspace.sources or subspace.ranks[0]])

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.subspace.values[:1, : len(self.vectors)].ravel()

    @property
    def noise_power(self) -> float:
        return float(self.subspace.noise[:1].sum())

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
        """(..., nodes): unit steering vectors, whitened and masked as this window was."""
        array = self.stream.array
        waves = array.model.response(azimuth_deg, elevation_deg)
        response = self.subspace.noise_estimate.response
        return unit_rows(whitened(waves, response, self.subspace.transforms))
