import capastream as cs

cs.Flowgraph().connect(
    cs.ZmqSource("tcp://127.0.0.1:5555"),
    cs.Conditioner(),
    cs.KernelAccumulator(window=2000, hop=200),
    cs.EigenRecovery(),
    cs.ZmqSink("tcp://*:5560"),
).run()
