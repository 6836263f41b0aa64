"""Updates that a test states, and a source that sends what the test gives it."""

import queue
import time

from prometheus_client.parser import text_string_to_metric_families

import capastream as cs
from tests.support import fetch


def track(number, azimuth, bearing=None, **more):
    fields = {"state": "confirmed", "elevation_deg": 20.0, "azimuth_std_deg": 0.017} | more
    rates = {"azimuth_rate_deg_s": -123.4, "elevation_rate_deg_s": -12.3}
    return cs.Track(id=number, azimuth_deg=azimuth, bearing_deg=bearing, **rates, **fields)


def stated_update(array, tracks=(), **more):
    fields = {"time_ns": 10**9, "start": 0, "stop": 2000, "station": array.station()} | more
    return cs.Update(stream=cs.Stream.of(array, 1e4), tracks=list(tracks), **fields)


class Feed(cs.Source):
    """It ends at None, and fails at an exception."""

    def __init__(self, emits):
        self.emits, self._queue = emits, queue.SimpleQueue()
        self.send = self._queue.put

    def generate(self):
        while not self.stopping:
            if self._queue.empty():
                time.sleep(0.01)
            elif isinstance(message := self._queue.get(), Exception):
                raise message
            elif message is None:
                return
            else:
                yield message


def metrics(url):
    families = text_string_to_metric_families(fetch(url + "metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
