"""Tracks what tcp_front_end.py serves; the geometry comes with the stream. Usage: [ENDPOINT]"""

import sys

import capastream as cs

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

cs.Flowgraph().connect(
    cs.ZmqSource(endpoint),
    cs.KernelAccumulator(),
    cs.EigenRecovery(),
    cs.MusicScanner(),
    cs.Tracker(),
    cs.TableSink(),
).run()
