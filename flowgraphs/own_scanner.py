"""A scanner of your own in the standard chain: textbook MUSIC on a grid of one degree."""

import numpy as np

import capastream as cs

AZIMUTHS, ELEVATIONS = np.meshgrid(np.arange(-180.0, 180), np.arange(0.0, 90))


class GridScanner(cs.Block):
    accepts = cs.Eigenfunctions
    emits = cs.Update

    def work(self, message):
        beams = message.steering(AZIMUTHS, ELEVATIONS).conj() @ message.vectors.T
        best = (abs(beams) ** 2).sum(axis=-1).argmax()
        found = cs.Detection(azimuth_deg=AZIMUTHS.flat[best], elevation_deg=ELEVATIONS.flat[best])
        yield message.to_update([found] if len(message.vectors) else [])


ring = cs.DiscreteArray(cs.circular(8, radius=0.6), wavelength=1.0)
drone = cs.Emitter(azimuth_deg=30, elevation_deg=45, azimuth_rate_deg_s=5)

cs.Flowgraph().connect(
    cs.FrontEnd(cs.Scene(ring, [drone], duration=2)),
    cs.KernelAccumulator(hop=500),
    cs.EigenRecovery(sources="auto", max_sources=1),
    GridScanner(),
    cs.Tracker(),
    cs.TableSink(every=0.5),
).run()
