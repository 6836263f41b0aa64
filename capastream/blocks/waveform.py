"""The message that a `Beamformer` sends."""

import numpy as np

from capastream.dsp.common.results import Track
from capastream.runtime.wire import Message


class Waveform(Message, frozen=True, kw_only=True, tag="waveform"):
    """A message with the next samples of one track's signal, as at the array's centre.

    Attributes
    ----------
    track : Track
        Its state at about this time.
    samples : complex64 array, (samples,)
    index : int
        Of the first sample, counted at this `rate`. A jump ahead is a gap.
    time_ns : int
        The time of that sample.
    rate : float
        Samples per second. It is the input's, unless the signal was cut from a band.
    frequency_hz, bandwidth_hz : float
        The frequency that a constant stands for, and the width that the samples hold.
    flags : list of str
        Those of the windows that it came from. "unresolved" means that another track was too close
        in direction to be nulled.
    last : bool
        Whether the waveform ends here, with no samples: its track has ended, or the input has been
        retuned or restarted.
    """

    track: Track
    samples: np.ndarray
    index: int
    time_ns: int
    rate: float
    frequency_hz: float
    bandwidth_hz: float
    flags: list[str] = []
    last: bool = False

    @property
    def items(self) -> int:
        return len(self.samples)

    @property
    def _rate(self) -> float:
        return self.rate
