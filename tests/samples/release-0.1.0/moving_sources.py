"""Moving sources in real time, fanned out to a table and to a block of your own."""

from pathlib import Path

import capastream as cs


class Announcer(cs.Block):
    accepts = cs.Update

    def work(self, update):
        for event in update.events:
            print(f"*** {event.event} of track {event.id} at {update.time:.2f} s")


scene = cs.load_scene(Path(__file__).with_name("moving.toml"))
tracker = cs.Tracker(coast=1.0)

graph = cs.Flowgraph()
graph.connect(
    cs.FrontEnd(scene, paced=True),
    cs.KernelAccumulator(),
    cs.EigenRecovery(),
    cs.MusicScanner(),
    tracker,
)
graph.connect(tracker, cs.TableSink(every=0.5))
graph.connect(tracker, Announcer())
graph.run()
