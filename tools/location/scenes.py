"""Stations' updates with known errors. The truth comes from GeographicLib, and not from pyproj."""

from dataclasses import dataclass

import numpy as np
from geographiclib.geodesic import Geodesic

import capastream as cs

EARTH = Geodesic.WGS84
HOME = 52.0, 5.0
START = 1_800_000_000
_STREAM = cs.Stream()


def at(east, north, home=HOME):
    way = EARTH.Direct(*home, np.degrees(np.arctan2(east, north)), np.hypot(east, north))
    return way["lat2"], way["lon2"]


def bearing(station, place):
    return EARTH.Inverse(*station, *place)["azi1"]


def miss(fix, place):
    """The metres from `place` to a fix, and the same in the fix's own deviations."""
    way = EARTH.Inverse(fix.latitude_deg, fix.longitude_deg, *place)
    turn = np.radians(way["azi1"] - fix.major_bearing_deg)
    return way["s12"], way["s12"] * np.hypot(np.cos(turn) / fix.major_m, np.sin(turn) / fix.minor_m)


def seen(bearing_deg, std=1.0, **more):
    """By an array that faces north."""
    return cs.Detection(azimuth_deg=float(-bearing_deg), azimuth_std_deg=float(std), **more)


def update(name, place, seconds, detections, hop=2000, rate=2000, **more):
    """With a window of 2000 snapshots, which by default last a second and do not overlap."""
    stop = 2000 + round(seconds * rate / hop) * hop
    station = cs.Station(name=name, latitude_deg=place[0], longitude_deg=place[1], heading_deg=0.0)
    fields = {"station": station, "start": stop - 2000, "stop": stop} | more
    time_ns = START * 10**9 + round(seconds * 1e9)
    return cs.Update(stream=_STREAM, time_ns=time_ns, detections=detections, **fields)


def spread(random, count, radius):
    """Places on a circle, no two within half of their fair share of it."""
    turns = (
        2 * np.pi * (random.random() + (np.arange(count) + random.uniform(0, 0.5, count)) / count)
    )
    return np.c_[np.sin(turns), np.cos(turns)] * radius


@dataclass
class Network:
    """Three stations, each 2 to 3 km from two transmitters that it can tell apart."""

    stations: np.ndarray
    transmitters: np.ndarray
    deviations: np.ndarray
    home: tuple = HOME

    @classmethod
    def drawn(cls, random, home=HOME):
        while True:
            stations = spread(random, 3, random.uniform(2300, 2700, (3, 1)))
            transmitters = random.uniform(-500, 500, (2, 2))
            ways = (transmitters - stations[:, None]) @ [1, 1j]
            if np.all(abs(abs(ways) - 2500) < 500) and np.all(
                abs(np.angle(ways[:, 0] / ways[:, 1])) > 0.14
            ):
                return cls(stations, transmitters, random.uniform(0.3, 2, 3), home)

    @property
    def truths(self):
        return [at(*each, self.home) for each in self.transmitters]

    def updates(self, random, seconds=30, heading_error=0.0, wild=0.0):
        places = [at(*each, self.home) for each in self.stations]
        true = np.array([[bearing(place, each) for each in self.truths] for place in places])
        true += heading_error * random.standard_normal((3, 1))
        noisy = true + self.deviations[:, None] * random.standard_normal((seconds, *true.shape))
        noisy = np.where(
            random.random(noisy.shape) < wild, random.uniform(0, 360, noisy.shape), noisy
        )
        return [
            update(
                "abc"[n], places[n], second, [seen(b, self.deviations[n]) for b in noisy[second, n]]
            )
            for second in range(seconds)
            for n in range(3)
        ]

    def bounds(self, seconds=30, heading_error=0.0):
        """Each transmitter's least mean squared error, with the headings' errors estimated too."""
        ways = self.transmitters - self.stations[:, None]
        slopes = np.degrees(ways[..., ::-1] * [1, -1] / (ways**2).sum(axis=-1, keepdims=True))
        information = np.zeros((4, 4))
        for (first, second), deviation in zip(slopes, self.deviations, strict=True):
            rows = np.array([[*first, 0, 0], [0, 0, *second]])
            errors = np.eye(2) * deviation**2 / seconds + heading_error**2
            information += rows.T @ np.linalg.solve(errors, rows)
        return np.diag(np.linalg.inv(information)).reshape(2, 2).sum(axis=1)


def drive(seconds):
    """(east, north, heading, speed) each second: 12 m/s, with two turns and a stop of 20 s."""
    moments = np.arange(0, seconds + 1, 0.05)
    speed = np.interp(moments, [0, 70, 75, 95, 100], [12, 12, 0, 0, 12])
    heading = np.interp(moments, [0, 40, 45, 130, 136], [90, 90, 0, 0, -90])
    steps = 0.05 * speed * np.array([np.sin(np.radians(heading)), np.cos(np.radians(heading))])
    return np.column_stack([*(np.cumsum(steps, axis=1) - steps), heading % 360, speed])[::20]


def car_updates(random, transmitter, deviation=2.0, heading_error=1.0, wild=0.0, seconds=180):
    """The signal pauses for 8 s in each 25."""
    updates, bias, path = [], heading_error * random.standard_normal(), drive(seconds)
    for second in range(1, seconds):
        true = bearing(at(*path[second - 1 : second + 1, :2].mean(axis=0)), transmitter)
        heard = true + bias + deviation * random.standard_normal()
        heard = random.uniform(0, 360) if random.random() < wild else heard
        found = [seen(heard, deviation)] * (second % 25 < 17)
        updates.append(update("car", at(*path[second, :2]), second, found))
    return updates


def scattered(random, count):
    """Places within 1.5 km east and north of home."""
    return [at(*each) for each in random.uniform(-1500, 1500, (count, 2))]


def ring_updates(random, stations, transmitters, seconds, deviation=0.3, wild=0.0, heading=0.0):
    """Masts on a circle of 3 km, which each see all `transmitters` twice a second."""
    turns = 2 * np.pi * np.arange(stations) / stations
    masts = [at(3000 * np.sin(turn), 3000 * np.cos(turn)) for turn in turns]
    true = np.array([[bearing(mast, each) for each in transmitters] for mast in masts])
    true += heading * random.standard_normal((stations, 1))
    noisy = true + deviation * random.standard_normal((2 * seconds, *true.shape))
    noisy = np.where(random.random(noisy.shape) < wild, random.uniform(0, 360, noisy.shape), noisy)
    return [
        update(f"mast {n}", mast, step / 2, [seen(b, deviation) for b in noisy[step, n]], rate=4000)
        for step in range(2 * seconds)
        for n, mast in enumerate(masts)
    ]


def echo_updates(random, transmitters, seconds, reflections=1, cars=1, masts=0, parks=np.inf):
    """Cars that circle at 2.5 km and 12 m/s, with four updates a second and errors of 1°.

    Each also sees reflectors within 300 m east and north of itself, which change every 5 s. It
    stands still from the second that it `parks`. The masts see only the `transmitters`.
    """
    updates, reflectors = [], [[] for _ in range(cars)]
    for step in range(4 * seconds):
        for number in range(cars + masts):
            is_car = number < cars
            turn = 2 * np.pi * number / (cars + masts) + is_car * min(step / 4, parks) * 12 / 2500
            metres = 2500 * np.array([np.sin(turn), np.cos(turn)])
            if is_car and step % 20 == 0:
                offsets = random.uniform(-300, 300, (reflections, 2))
                reflectors[number] = [at(*(metres + each)) for each in offsets]
            sources = [*transmitters, *reflectors[number]] if is_car else transmitters
            place = at(*metres)
            found = [seen(bearing(place, each) + random.standard_normal()) for each in sources]
            name = f"car {number}" if is_car else f"mast {number}"
            updates.append(update(name, place, step / 4, found, rate=8000))
    return updates


def traffic_updates(random, seconds, stations=3, speed=0.0, channels=1, at_once=16, lasting=20):
    """Transmitters that each last so many seconds, in new places and on random channels.

    The stations are on a circle of 3 km, which they follow at `speed`, and report twice a second.
    """
    updates, live = [], {}
    for step in range(2 * seconds):
        for slot in range(at_once):
            if step == 0 or (step + 2 * lasting * slot // at_once) % (2 * lasting) == 0:
                live[slot] = *scattered(random, 1), 145e6 + 25e3 * random.integers(channels)
        for number in range(stations):
            turn = 2 * np.pi * number / stations + step / 2 * speed / 3000
            place = at(3000 * np.sin(turn), 3000 * np.cos(turn))
            found = [
                seen(
                    bearing(place, source) + 0.3 * random.standard_normal(),
                    0.3,
                    frequency_hz=float(hertz),
                    bandwidth_hz=12e3,
                )
                for source, hertz in live.values()
            ]
            updates.append(update(f"station {number}", place, step / 2, found, rate=4000))
    return updates
