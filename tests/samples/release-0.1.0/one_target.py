"""The paper's single target through the five blocks, with the scene written in Python."""

import capastream as cs

aperture = cs.Aperture(size=(1.0, 1.0), wavelength=0.1, order=30)
scene = cs.Scene(aperture, [cs.Emitter(position=(-100, 80, 300))], noise_power=1e-3, duration=0.4)

cs.Flowgraph().connect(
    cs.FrontEnd(scene),
    cs.KernelAccumulator(window=2000, hop=200),
    cs.EigenRecovery(sources=1),
    cs.MusicScanner(),
    cs.Tracker(),
    cs.TableSink(),
).run()
