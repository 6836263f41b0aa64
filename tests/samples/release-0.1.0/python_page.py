import capastream as cs

ring = cs.DiscreteArray(cs.circular(8, radius=0.6), wavelength=1.0)
scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=30, elevation_deg=45)], duration=0.3)
print(cs.estimate(cs.emulate(scene), ring))
print(cs.crlb(ring, [(30, 45)], snapshots=3000, noise_power=1e-3))

class Attenuator(cs.Block):
    accepts = emits = cs.Snapshots

    def work(self, message):
        samples = message.samples / 10
        yield cs.Snapshots(stream=message.stream, index=message.index, samples=samples)


tracker, results = cs.Tracker(), cs.Collector()
graph = cs.Flowgraph()
graph.connect(cs.FrontEnd(scene), Attenuator(), first := cs.KernelAccumulator())
graph.connect(first, cs.EigenRecovery(), cs.MusicScanner(), tracker)
graph.connect(tracker, cs.TableSink()).connect(tracker, results)
graph.run()
print(results.messages[-1].tracks)
