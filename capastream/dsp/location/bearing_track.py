"""What a fixed and a moving station's tracks have in common: evidence, averaging and scatter."""

import math
from collections import deque
from dataclasses import replace
from statistics import median

import numpy as np

from capastream.dsp.location.bearings import Bearing, Estimate, LineOfBearing
from capastream.dsp.location.geodesy import Place, between, wrapped

# A track is confirmed at odds of 10,000 to 1 that it is no chain of wild bearings. A true one is
# taken to show in half of the updates that hold anything on its channel.
_CONFIRMING, _FAILING, _PER_UPDATE = math.log(1e4), math.log(1e-2), math.log(0.5)
_SHORTEST_BATCH_SECONDS = 0.25
_SCATTER_BATCHES = 60
_MEDIAN_OF_A_SQUARE = 0.455
# Until its scatter is known, a track allows for error bars that leave out this variance.
_UNKNOWN_SCATTER = 1.0

# Of a forecast: a weight, a bearing, and the variance without the new bearing's own.
Component = tuple[float, float, float]


class BearingTrack:
    """One transmitter as one station sees it. Bearings are averaged in batches of a window."""

    def __init__(self, station: str, first: Bearing) -> None:
        self.station, self.born, self.latest = station, first.time, first
        self.confirmed, self.evidence = False, 0.0
        self.lobe = first.lobes[0]
        self.persistence = 0.0
        """The seconds for which its transmitter is known to have been there."""
        self._pending: list[Bearing] = []
        self._batches: deque[Bearing] = deque([replace(first, lobes=first.lobes[:1])], maxlen=3)
        self._scatters: deque[float] = deque(maxlen=_SCATTER_BATCHES)
        self.excess = 1.0
        """How many times its stated variance a bearing's is."""
        # What the error bars state and the scatter does not show is an error that repeats.
        self._lasting_share = 0.0
        self._bars = deque([first.variance], maxlen=_SCATTER_BATCHES)
        self._bar = first.variance
        self._elevation, self._nearness = first.elevation, first.nearness

    def forecast(self, time: float, place: Place) -> list[Component]:
        """The Gaussian mixture that predicts a bearing taken then and there."""
        raise NotImplementedError

    def line(self, time: float) -> LineOfBearing:
        raise NotImplementedError

    def _take(self, batch: Bearing) -> None:
        raise NotImplementedError

    def lines(self, time: float) -> list[LineOfBearing]:
        """Its line of bearing, and one for each alias."""
        self.flush()
        line, turns = self.line(time), [lobe - self.lobe for lobe in self.latest.lobes]
        others = sorted(turns, key=abs)[1:]
        return [line, *(replace(line, bearing=line.bearing + turn) for turn in others)]

    def hit(self, bearing: Bearing, lobe: float, density: float) -> None:
        if self._pending:
            span = bearing.time - self._pending[0].time
            if span >= max(bearing.window, _SHORTEST_BATCH_SECONDS) * (1 - 1e-6):
                self.flush()
        self.latest, self.lobe = bearing, lobe
        self._pending.append(
            bearing if len(bearing.lobes) == 1 else replace(bearing, lobes=(lobe,))
        )
        if not self.confirmed:
            self.evidence += math.log(360 * density) + _PER_UPDATE
            # A false alarm stays for as long as its snapshots are in the window.
            lasted = bearing.time - self.born > bearing.window
            self.confirmed = lasted and self.evidence > _CONFIRMING

    def miss(self) -> None:
        self.evidence = min(self.evidence, _CONFIRMING) + _PER_UPDATE

    @property
    def failed(self) -> bool:
        return not self.confirmed and self.evidence < _FAILING

    def flush(self) -> None:
        if not self._pending:
            return
        # The lasting share is measured over many batches, so it scales their typical variance.
        self._bars.append(median(each.variance for each in self._pending))
        self._bar = median(self._bars)
        batch, self._pending = _mean(self._pending), []
        self._elevation, self._nearness = batch.elevation, batch.nearness
        self._batches.append(batch)
        self._measure_scatter()
        self._take(
            batch if self.excess == 1 else replace(batch, variance=batch.variance * self.excess)
        )

    @property
    def _unknown_scatter(self) -> float:
        return _UNKNOWN_SCATTER / (1 + len(self._scatters)) ** 2

    def _measure_scatter(self) -> None:
        """From how far each batch lies off the line through its neighbours, as motion does not."""
        if len(self._batches) < 3:
            return
        before, middle, after = self._batches
        if not before.time < middle.time < after.time:
            return
        share = (middle.time - before.time) / (after.time - before.time)
        miss = (1 - share) * wrapped(before.lobes[0] - middle.lobes[0])
        miss += share * wrapped(after.lobes[0] - middle.lobes[0])
        stated = middle.variance + (1 - share) ** 2 * before.variance + share**2 * after.variance
        self._scatters.append(miss * miss / stated)
        ratio = median(self._scatters) / _MEDIAN_OF_A_SQUARE
        # Such a median of n scatters by 2.3 / √n of itself.
        doubt = 2.3 / math.sqrt(len(self._scatters))
        self.excess = ratio if ratio > 1 + 2 * doubt else 1.0
        self._lasting_share = max(0.0, 1 - ratio * (1 + doubt))


def _mean(bearings: list[Bearing]) -> Bearing:
    first, last = bearings[0], bearings[-1]
    if first is last and first.repeats == 1:
        return first
    weights = np.array([1 / (each.variance * each.repeats) for each in bearings])
    shares = weights / weights.sum()
    since = float(shares @ [each.time - first.time for each in bearings])
    turn = float(shares @ [wrapped(each.lobes[0] - first.lobes[0]) for each in bearings])
    place = first.place
    if last.place != place and last.time > first.time:
        place = between(place, last.place, since / (last.time - first.time))
    return replace(
        last,
        time=first.time + since,
        place=place,
        lobes=(first.lobes[0] + turn,),
        variance=float(1 / weights.sum()),
        repeats=1.0,
        elevation=_typical([each.elevation for each in bearings]),
        nearness=_typical([each.nearness for each in bearings]),
    )


def _typical(estimates: list[Estimate | None]) -> Estimate | None:
    """No better than any one of them, and none unless most bearings have one."""
    known = [each for each in estimates if each is not None]
    if 2 * len(known) <= len(estimates):
        return None
    return Estimate(median(each.value for each in known), median(each.variance for each in known))
