"""The paper's two targets, with each block in a process of its own."""

from pathlib import Path

import capastream as cs

if __name__ == "__main__":
    cs.Flowgraph(transport="ipc").connect(
        cs.FrontEnd(cs.load_scene(Path(__file__).with_name("two_targets.toml"))),
        cs.KernelAccumulator(window=2000, hop=200),
        cs.EigenRecovery(sources=2),
        cs.MusicScanner(),
        cs.Tracker(),
        cs.TableSink(),
    ).run()
