"""What eigen-recovery passes to the scanner."""

import msgspec
import numpy as np

from capastream.dsp.common.significance import FALSE_ALARM
from capastream.dsp.subspace.faint_beams import Background, Beams


class Subspace(msgspec.Struct, frozen=True, kw_only=True):
    """The signal in one window, after whitening."""

    edges: list[int]
    counts: list[int]
    flags: list[str]
    response: np.ndarray
    """The size of a unit plane wave at each whitened node: zero at a dead one."""
    vectors: np.ndarray
    """(pairs, N): the leading eigenfunctions at the nodes, as orthonormal rows."""
    values: np.ndarray
    """Their eigenvalues, then a few from the noise."""
    subwindow_shares: np.ndarray
    """(sub-windows, pairs, pairs): when each was active. The sub-windows sum to the identity."""
    mean: np.ndarray | None = None
    """The mean snapshot."""
    rank: int = 0
    """How many of them are above the noise."""
    noise: float = 0.0
    threshold: float = 0.0
    snapshots: float = 0.0
    """As `independent`; fewer still where the noise is not white."""
    independent: float = 0.0
    """The number of good snapshots; fewer where they are oversampled."""
    sources: int | None = None
    """The number of sources, if given."""
    max_sources: int = 0
    correlations: np.ndarray | None = None
    """The whitened covariance itself, where the noise is too coloured for eigenpairs to do."""
    false_alarm: float = FALSE_ALARM
    level_noise: bool = True
    diffuse: tuple[float, ...] = ()
    """The weights of the noise's shapes, if it has been learned to be correlated."""
    beams: Beams | None = None
    background: Background | None = None
