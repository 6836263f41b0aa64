import logging
import math
from collections import deque
from collections.abc import Iterator
from statistics import median

import msgspec
import numpy as np

from capastream.arrays.combiner import Recipe
from capastream.arrays.pattern_sets import tracking_beams
from capastream.blocks.messages import Stream, Update
from capastream.blocks.patterns import Patterns
from capastream.dsp.tracking.forecast import steering_directions
from capastream.errors import InputError
from capastream.runtime.block import Block

log = logging.getLogger(__name__)

_DELAYS_KEPT = 9
_MOST_PATTERNS = 16
_PATIENCE_WINDOWS = 10


class BeamSteerer(Block):
    """Closes the loop round a combiner: an `Update` with tracks in, and `Patterns` out.

    Each track gets a sum beam and two difference beams, aimed ahead by the loop's measured delay.
    The spare chains search the sky with random phases. Tracks take turns where chains are too few.
    Connect it to a `FrontEnd`'s input "patterns", or to a `ZmqSink` with `socket="pub"`.

    Examples
    --------
    >>> surface = cs.Aperture((0.5, 0.5), 0.1, combiner=cs.Combiner("random", 200, chains=8))
    >>> scene = cs.Scene(surface, [cs.Emitter(azimuth_deg=30, elevation_deg=45)], duration=0.3)
    >>> updates = cs.DirectionFinder().process(cs.FrontEnd(scene).generate())
    >>> patterns = cs.BeamSteerer().process(updates)[-1]
    >>> patterns.weights.shape, [round(beam[0]) for beam in patterns.names[0]["beams"]]
    ((2, 8, 441), [30, 30, 30])
    """

    accepts = Update
    emits = Patterns
    stateful = True
    skips_unusable_streams = True
    execution = "cooperative"

    def configure(self, stream: Stream) -> None:
        if stream.array.combiner is None:
            raise InputError("steering needs an array with a [combiner]")
        self._delays: deque[int] = deque([0], _DELAYS_KEPT)
        self._last_stop: int | None = None
        self._last_applied = 0

    def work(self, message: Update) -> Iterator[Patterns]:
        if "stalled" in message.flags:
            return
        array, stop, window = message.stream.array, message.stop, message.stop - message.start
        assert array.chains is not None
        chains, dwell = array.chains, array.chains.dwell
        if self._last_stop is None or stop <= self._last_stop:
            self._last_stop, self._last_applied = message.start, stop
        hop, self._last_stop = stop - self._last_stop, stop
        self._measure_delay(message, dwell)
        # Twice a hop's worth, so that a front end has a new pattern even if the next ones are late.
        count = 2 * math.ceil(hop / dwell) if hop < window else math.ceil(window / dwell)
        recipes = []
        for earliest in range(stop, stop + min(count, _MOST_PATTERNS) * dwell, dwell):
            ahead = min(earliest - stop + median(self._delays) + dwell / 2, 2 * window)
            directions = steering_directions(message.tracks, ahead / message.stream.rate)
            turn = earliest // dwell
            beams = tracking_beams(directions, chains.count, turn, array.sky)
            recipes.append(Recipe(beams, chains.cycle_length + turn, earliest=earliest))
        weights = np.array([chains.pattern(recipe) for recipe in recipes], np.complex64)
        yield Patterns(names=msgspec.to_builtins(recipes), weights=weights)

    def _measure_delay(self, update: Update, dwell: int) -> None:
        """From the pattern of the window's last dwell, if it is one of ours and is recent."""
        patience = _PATIENCE_WINDOWS * max(update.stop - update.start, dwell)
        earliest = update.pattern.earliest if update.pattern else None
        if earliest is not None and 0 <= update.stop - earliest <= patience:
            self._delays.append(max(0, (update.stop - 1) // dwell * dwell - earliest))
            self._last_applied = update.stop
        elif update.stop - self._last_applied > patience:
            log.warning(
                "the front end is not applying the steered patterns, so its own are in use; check "
                "that it subscribes to them, and tags each dwell with its pattern's name"
            )
            self._last_applied = update.stop
