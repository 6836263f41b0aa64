import capastream as cs

cs.Flowgraph().connect(
    cs.ZmqSource("tcp://MAST:5560", cs.Eigenfunctions),
    cs.MusicScanner(),
    cs.Tracker(),
    cs.TableSink(),
).run()
