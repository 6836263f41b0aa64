import capastream as cs

aperture = cs.Aperture(size=(1.0, 1.0), wavelength=0.1)
drone = cs.Emitter(azimuth_deg=30, elevation_deg=45, azimuth_rate_deg_s=5)

cs.Flowgraph().connect(
    cs.FrontEnd(cs.Scene(aperture, [drone], duration=0.5)),
    cs.KernelAccumulator(window=2000, hop=200),
    cs.EigenRecovery(sources="auto"),
    cs.MusicScanner(),
    cs.Tracker(),
    cs.TableSink(),
).run()
