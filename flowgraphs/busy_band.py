"""Every signal in a radio band, each with its frequency and bearing, as they come and go."""

import capastream as cs

ring = cs.DiscreteArray(
    cs.circular(5, 0.25), wavelength=0.691, heading_deg=90, elevation_deg=(0, 0)
)


def radio(azimuth_deg, offset_hz, **more):
    more = {"bandwidth_hz": 12e3, "modulation": "fm"} | more
    return cs.Emitter(azimuth_deg=azimuth_deg, elevation_deg=0, offset_hz=offset_hz, **more)


radios = [
    radio(30, -90e3),
    radio(140, -45e3, power=0.1),
    radio(-100, 30e3, bandwidth_hz=24e3, modulation="psk", active=[(0.5, 1.5)]),
    radio(30, 65e3, active=[(1, 3)]),  # On the same mast as the first.
]
scene = cs.Scene(ring, radios, rate=240e3, noise_power=0.02, duration=3)

cs.Flowgraph().connect(
    cs.FrontEnd(scene, paced=True),
    cs.BandFinder(window="200ms", select="auto"),
    cs.TableSink(every=0.5),
).run()
