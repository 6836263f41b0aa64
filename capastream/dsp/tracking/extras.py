"""What a track carries beside its filters: aliases, range, frequency, and the error that lasts."""

import numpy as np

from capastream.dsp.common.results import Measurement


class TrackExtras:
    def __init__(self, first: Measurement) -> None:
        self.aliases, self.curvature = first.aliases, first.curvature
        self.signal, self.channel = first.signal, first.channel
        self.pilot, self.marginal = first.pilot, first.marginal
        """Whether every detection so far could have been a false alarm."""
        self.lasting = first.lasting_share * np.array(first.covariance)
        """The covariance of the array's error, which no filter can average away."""

    def update(self, measurement: Measurement, overlap: float) -> None:
        """Aliases, range and frequency are the latest. `overlap` updates make one window."""
        self.aliases, self.curvature = measurement.aliases, measurement.curvature
        self.signal, self.channel = measurement.signal, measurement.channel
        self.marginal &= measurement.marginal
        if measurement.lasting_share or self.lasting[0, 0]:
            latest = measurement.lasting_share * np.array(measurement.covariance)
            self.lasting = self.lasting + (latest - self.lasting) / (1 + overlap)
